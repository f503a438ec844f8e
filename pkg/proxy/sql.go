package proxy

import (
	"bytes"
	"strings"
)

// The proxy looks only for a few words in a statement, in any engine's SQL and any
// version of it, so it has a lexer and no parser.

// token is a word, a quoted text with its quotes, or one other byte.
type token struct {
	// text is part of the statement, and begins at its byte at.
	text []byte
	at   int
	// depth counts the parentheses around it.
	depth int
}

func (t token) is(word string) bool { return bytes.EqualFold(t.text, []byte(word)) }
func (t token) quoted() bool        { return len(t.text) >= 2 && bytes.ContainsAny(t.text[:1], "'\"`") }

// name returns a word, or a quoted text without its quotes.
func (t token) name() string {
	if !t.quoted() {
		return string(t.text)
	}
	quote := string(t.text[:1])
	return strings.NewReplacer(`\\`, `\`, `\`+quote, quote, quote+quote, quote).Replace(string(t.text[1 : len(t.text)-1]))
}

func isWordByte(b byte) bool {
	return b == '_' || b >= 0x80 || '0' <= b && b <= '9' || 'a' <= b|0x20 && b|0x20 <= 'z'
}

// lexer is a cursor over a statement.
type lexer struct {
	sql       []byte
	at, depth int
	// doubtful is true once it has met something that versions read differently.
	doubtful bool
}

// next returns a token without text at the end.
func (l *lexer) next() token {
	l.skipSpace()
	from, depth := l.at, l.depth
	if from == len(l.sql) {
		return token{at: from}
	}
	switch first := l.sql[from]; {
	case first == '\'' || first == '"' || first == '`':
		l.skipQuoted(first)
	case isWordByte(first):
		for l.at < len(l.sql) && isWordByte(l.sql[l.at]) {
			l.at++
		}
	case first == '(':
		l.at, l.depth = from+1, depth+1
	case first == ')':
		l.at, l.depth, depth = from+1, depth-1, depth-1
	default:
		l.at, l.doubtful = from+1, l.doubtful || first == '$'
	}
	return token{l.sql[from:l.at], from, depth}
}

func (l *lexer) skipQuoted(quote byte) {
	for l.at++; l.at < len(l.sql); l.at++ {
		if b := l.sql[l.at]; b == '\\' || b == quote && l.at+1 < len(l.sql) && l.sql[l.at+1] == quote {
			l.at++
		} else if b == quote {
			break
		}
	}
	l.at = min(l.at+1, len(l.sql))
}

func (l *lexer) skipSpace() {
	for l.at < len(l.sql) {
		switch rest := l.sql[l.at:]; {
		case rest[0] <= ' ':
			l.at++
		case rest[0] == '#', bytes.HasPrefix(rest, []byte("--")), bytes.HasPrefix(rest, []byte("//")):
			line, _, _ := bytes.Cut(rest, []byte("\n"))
			l.at += len(line)
		case bytes.HasPrefix(rest, []byte("/*")):
			comment, after, _ := bytes.Cut(rest[2:], []byte("*/"))
			l.at, l.doubtful = len(l.sql)-len(after), l.doubtful || bytes.Contains(rest[2:min(len(comment)+3, len(rest))], []byte("/*"))
		default:
			return
		}
	}
}

// firstTable returns the table of the outermost FROM that names one, or "".
func firstTable(sql []byte) (table string) {
	l, least := &lexer{sql: sql}, len(sql)
	for last, t := (token{}), l.next(); len(t.text) > 0; last, t = t, l.next() {
		if last.is("FROM") && t.depth < least && (t.quoted() || isWordByte(t.text[0])) {
			table, least = t.name(), t.depth
		}
	}
	return table
}
