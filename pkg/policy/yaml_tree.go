package policy

import (
	"encoding/json"
	"errors"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v4"

	"github.com/slotd/slotd/internal/text"
)

// maxNesting bounds the depth of JSON and XML, which is far less in a policy.
const maxNesting = 64

// parseYAML returns the text's one document, or nil if it is empty.
func parseYAML(source string) (root *yaml.Node, _ error) {
	loader, err := yaml.NewLoader(strings.NewReader(source))
	for err == nil {
		var document yaml.Node
		if err = loader.Load(&document); err != nil || len(document.Content) == 0 || isNull(document.Content[0]) {
			continue
		}
		if root != nil {
			return nil, placeOf(document.Content[0]).errorf("a second document begins: keep the policy in one")
		}
		root = document.Content[0]
	}
	if errors.Is(err, io.EOF) {
		return root, nil
	}
	if bad, ok := errors.AsType[*yaml.LoadError](err); ok {
		at := position{bad.Mark.Line, max(bad.Mark.Column, 1)}
		if lines := strings.Split(source, "\n"); at.line > 0 && at.line <= len(lines) && strings.HasPrefix(strings.TrimLeft(lines[at.line-1], " "), "\t") {
			return nil, at.errorf("this is not YAML: indent with spaces, not tabs")
		}
		return nil, at.errorf("this is not YAML: %s", bad.Message)
	}
	return nil, err
}

func placeOf(n *yaml.Node) position { return position{n.Line, n.Column} }

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.ShortTag() == "!!null" }

// jsonReader makes of JSON the tree that YAML gives. A YAML parser takes most
// JSON, but not all of its escapes.
type jsonReader struct {
	*json.Decoder
	source string
	offset int
	at     position
}

// jsonStringOrComment finds comments, which people put in JSON all the same.
var jsonStringOrComment = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|//.*|(?s:/\*.*?\*/)`)

func parseJSON(source string) (*yaml.Node, error) {
	source = jsonStringOrComment.ReplaceAllStringFunc(source, func(found string) string {
		if found[0] == '"' {
			return found
		}
		return strings.Map(blank, found)
	})
	if strings.TrimSpace(source) == "" {
		return nil, errEmpty
	}
	r := &jsonReader{Decoder: json.NewDecoder(strings.NewReader(source)), source: source, at: position{1, 1}}
	r.UseNumber()
	root, err := r.value(0)
	if rest := strings.TrimSpace(source[r.InputOffset():]); err == nil && rest != "" {
		r.locate()
		return nil, r.at.errorf("this is not JSON: %q follows the end", text.Clip(rest))
	}
	return root, err
}

// locate moves at to the start of the next token.
func (r *jsonReader) locate() {
	next := len(r.source) - len(strings.TrimLeft(r.source[r.InputOffset():], " \t\n,:"))
	r.at, r.offset = r.at.after(r.source[r.offset:max(next, r.offset)]), max(next, r.offset)
}

func (r *jsonReader) next() (json.Token, error) {
	r.locate()
	token, err := r.Token()
	if errors.Is(err, io.EOF) {
		err = errors.New("it ends too soon")
	}
	if err != nil {
		return nil, r.at.errorf("this is not JSON: %v", err)
	}
	return token, nil
}

func (r *jsonReader) value(depth int) (*yaml.Node, error) {
	token, err := r.next()
	if err != nil {
		return nil, err
	}
	n := &yaml.Node{Kind: yaml.ScalarNode, Line: r.at.line, Column: r.at.column}
	switch token := token.(type) {
	case string:
		n.Tag, n.Value = "!!str", token
	case json.Number:
		n.Value = token.String()
	case bool:
		n.Value = strconv.FormatBool(token)
	case json.Delim:
		if n.Kind = yaml.SequenceNode; token == '{' {
			n.Kind = yaml.MappingNode
		}
		if depth == maxNesting {
			return nil, r.at.errorf("it is nested over %d deep", maxNesting)
		}
		for err == nil && r.More() {
			var child *yaml.Node
			child, err = r.value(depth + 1)
			n.Content = append(n.Content, child)
		}
		if err == nil {
			_, err = r.next()
		}
	default:
		n.Tag = "!!null"
	}
	return n, err
}

// YAML returns text that loads as the same policy. p must be valid.
func (p *Policy) YAML() (string, error) {
	ordered := *p
	ordered.Workloads = p.parentsFirst()
	encoded, err := json.Marshal(&ordered)
	if err != nil {
		return "", err
	}
	root, err := parseJSON(string(encoded))
	if err != nil {
		return "", err
	}
	written, err := yaml.Dump(root, yaml.WithIndent(2), yaml.WithCompactSeqIndent(false))
	return string(written), err
}
