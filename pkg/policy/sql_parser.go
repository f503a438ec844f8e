package policy

import (
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/text"
)

// statement is one parsed statement. Only its syntax has been checked.
type statement struct {
	verb string // CREATE, DROP, LOCK, SET, PIN, UNPIN or CLEAR
	at   position
	// noun is WORKLOAD or RESOURCE, for the first three.
	noun string
	name token
	// replace is OR REPLACE; lenient is IF EXISTS or IF NOT EXISTS.
	replace, lenient bool
	// target is the parent, or the workload of a pin.
	target     token
	org        string
	settings   []clause
	operations []Operation
}

// clause is one item of SETTINGS or SET.
type clause struct {
	assignment
	// engine is true for "engine.name".
	engine        bool
	resource, org token
}

var verbs = []string{"CREATE", "DROP", "SET", "PIN", "UNPIN", "LOCK", "CLEAR"}

// parser reads statements without recursion. After its first error it sees only
// the end of the text, so callers need not check at every step.
type parser struct {
	lexer
	token token
	err   *Error
}

func newParser(sql string, start position) *parser {
	p := &parser{lexer: lexer{sql, start}}
	p.advance()
	return p
}

// parseSQL reads statements, which need no semicolon between them. With
// implicitCreate, as in ClickHouse's configuration, CREATE may be left out.
func parseSQL(sql string, start position, implicitCreate bool) (statements []statement, _ error) {
	p := newParser(sql, start)
	for p.token.kind != tokenEnd {
		if !p.symbol(";") {
			statements = append(statements, p.statement(implicitCreate))
		}
	}
	if p.err != nil {
		return nil, p.err
	}
	return statements, nil
}

func (p *parser) advance() (passed token) {
	if passed = p.token; p.err == nil {
		p.token, p.err = p.next()
	}
	return passed
}

func (p *parser) fail(err *Error) {
	if p.err == nil {
		p.err, p.token = err, token{}
	}
}

// expected fails at the present token. keywords are those that would have done.
func (p *parser) expected(what string, keywords ...string) {
	found := `"` + text.Printable(text.Clip(p.token.text)) + `"`
	switch p.token.kind {
	case tokenEnd:
		found = "the end"
	case tokenString:
		found = "the string " + found
	case tokenWord:
		if len(keywords) > 0 {
			if keyword, edits := text.Nearest(p.token.text, keywords); edits <= 2 && edits < len(keyword)-1 {
				found += "; did you mean " + keyword + "?"
			}
		}
	}
	p.fail(p.token.at.errorf("expected %s, but found %s", what, found))
}

func (p *parser) is(keyword string) bool {
	return p.token.kind == tokenWord && strings.EqualFold(p.token.text, keyword)
}

// accept passes the keywords if all of them come next.
func (p *parser) accept(keywords ...string) bool {
	ahead := *p
	for _, keyword := range keywords {
		if !ahead.is(keyword) {
			return false
		}
		ahead.advance()
	}
	*p = ahead
	return true
}

// oneOf passes one of the keywords, and returns it.
func (p *parser) oneOf(keywords ...string) string {
	if i := slices.IndexFunc(keywords, p.is); i >= 0 {
		p.advance()
		return keywords[i]
	}
	p.expected(strings.Join(keywords, " or "), keywords...)
	return ""
}

func (p *parser) symbol(s string) bool {
	found := p.token.kind == tokenSymbol && p.token.text == s
	if found {
		p.advance()
	}
	return found
}

func (p *parser) require(symbol string) {
	if !p.symbol(symbol) {
		p.expected(`"` + symbol + `"`)
	}
}

func (p *parser) name(what string) token {
	if p.token.kind != tokenWord && p.token.kind != tokenName || p.token.text == "" {
		p.expected("the name of " + what + ", bare or in backticks")
	}
	return p.advance()
}

// nameOrString is for users and organizations, which are any text.
func (p *parser) nameOrString(what string) token {
	if p.token.kind == tokenString {
		return p.advance()
	}
	return p.name(what)
}

func (p *parser) statement(implicitCreate bool) statement {
	s := statement{at: p.token.at, verb: "CREATE"}
	starters := verbs
	if implicitCreate {
		starters = append([]string{"WORKLOAD", "RESOURCE"}, verbs...)
	}
	if p.is("SELECT") {
		p.fail(p.token.at.errorf("SELECT must stand alone, as SELECT * FROM system.workloads, system.resources or system.scheduler"))
	} else if p.is("ALTER") {
		p.fail(p.token.at.errorf("there is no ALTER: use CREATE OR REPLACE, with all settings"))
	}
	if !implicitCreate || !p.is("WORKLOAD") && !p.is("RESOURCE") {
		s.verb = p.oneOf(verbs...)
	}
	switch s.verb {
	case "CREATE":
		p.create(&s)
	case "DROP":
		s.noun = p.oneOf("WORKLOAD", "RESOURCE")
		s.lenient = p.accept("IF", "EXISTS")
		p.entity(&s)
	case "LOCK":
		s.noun = p.oneOf("WORKLOAD", "RESOURCE")
		p.entity(&s)
	case "SET":
		s.settings = p.clauses(false)
	case "PIN", "UNPIN":
		p.pin(&s)
	case "CLEAR":
		p.oneOf("POLICY")
	}
	if p.token.kind != tokenEnd && !p.symbol(";") && !slices.ContainsFunc(starters, p.is) {
		p.expected("the end of the statement", append([]string{"SETTINGS", "FOR"}, starters...)...)
	}
	return s
}

// entity reads a name, and passes ON CLUSTER: every change is cluster-wide.
func (p *parser) entity(s *statement) {
	if s.name = p.name("a " + strings.ToLower(s.noun)); p.accept("ON", "CLUSTER") {
		p.nameOrString("a cluster")
	}
}

func (p *parser) create(s *statement) {
	s.replace = p.accept("OR", "REPLACE")
	s.noun = p.oneOf("WORKLOAD", "RESOURCE")
	at := p.token.at
	if s.lenient = p.accept("IF", "NOT", "EXISTS"); s.lenient && s.replace {
		p.fail(at.errorf("OR REPLACE and IF NOT EXISTS contradict each other: keep one"))
	}
	if p.entity(s); s.noun == "RESOURCE" {
		p.require("(")
		for more := true; more; more = p.symbol(",") {
			s.operations = append(s.operations, p.operation())
		}
		p.require(")")
		return
	}
	if p.accept("IN") {
		s.target = p.name("its parent")
	}
	if p.accept("SETTINGS") {
		s.settings = p.clauses(true)
	}
}

func (p *parser) operation() Operation {
	switch first := p.oneOf("READ", "WRITE", "MASTER", "WORKER", "QUERY"); first {
	case "READ", "WRITE":
		if p.oneOf("DISK", "ANY") == "DISK" {
			return Operation{OperationKind(first), p.name("a disk").text}
		}
		p.oneOf("DISK")
		return Operation{Kind: OperationKind(first)}
	case "MASTER", "WORKER":
		return Operation{Kind: OperationKind(first + " " + p.oneOf("THREAD"))}
	default:
		return Operation{Kind: OpQuery}
	}
}

func (p *parser) pin(s *statement) {
	p.oneOf("USER")
	if s.name = p.nameOrString("a user"); p.accept("IN", "ORG") {
		s.org = p.nameOrString("an organization").text
	}
	if s.verb == "PIN" {
		p.oneOf("TO")
		p.oneOf("WORKLOAD")
		s.target = p.name("a workload")
	}
}

func (p *parser) clauses(ofWorkload bool) (clauses []clause) {
	for more := true; more; more = p.symbol(",") {
		var c clause
		name := p.name("a setting")
		if c.engine = ofWorkload && name.text == "engine" && p.symbol("."); c.engine {
			name = p.name("an engine setting")
		}
		p.require("=")
		c.assignment = assignment{name: name.text, nameAt: name.at, valueAt: p.token.at}
		c.value = p.literal()
		if ofWorkload && !c.engine && p.accept("FOR") {
			// A resource may be called ORG, but no string can follow it.
			if c.resource = p.name("a resource"); c.resource.kind == tokenWord && strings.EqualFold(c.resource.text, "ORG") && p.token.kind == tokenString {
				c.resource, c.org = token{}, p.advance()
			}
		}
		clauses = append(clauses, c)
	}
	return clauses
}

func (p *parser) literal() literal {
	sign := ""
	if p.symbol("-") {
		sign = "-"
	} else {
		p.symbol("+")
	}
	switch kind := p.token.kind; {
	case kind == tokenNumber:
		return literal{sign + p.advance().text, numeric}
	case kind == tokenWord && !slices.ContainsFunc(verbs, p.is):
		return literal{sign + p.advance().text, bare}
	case sign == "" && (kind == tokenString || kind == tokenName):
		return literal{p.advance().text, quoted}
	}
	p.expected("a number or a string")
	return literal{}
}
