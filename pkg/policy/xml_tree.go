package policy

import (
	"encoding/xml"
	"errors"
	"io"
	"strings"
)

// element is an XML element. A nil one has no text and no children.
type element struct {
	name string
	// path is its attribute of that name.
	path     string
	at       position
	children []*element
	// content is its text, with comments blanked so that positions in it hold.
	content   strings.Builder
	contentAt position
}

func parseXML(source string) (*element, error) {
	decoder := xml.NewDecoder(strings.NewReader(source))
	// The text is UTF-8 by now, whatever it declares.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	document := &element{}
	open, at := []*element{document}, position{1, 1}
	for {
		from, start := decoder.InputOffset(), at
		token, err := decoder.Token()
		raw := source[from:decoder.InputOffset()]
		at = at.after(raw)
		if bad, ok := errors.AsType[*xml.SyntaxError](err); ok {
			return nil, at.errorf("this is not XML: %s", bad.Msg)
		} else if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return nil, at.errorf("this is not XML: %v", err)
		}
		switch parent := open[len(open)-1]; token := token.(type) {
		case xml.StartElement:
			e := &element{name: token.Name.Local, at: start, contentAt: at}
			for _, attribute := range token.Attr {
				if attribute.Name.Local == "path" {
					e.path = attribute.Value
				}
			}
			if parent.children, open = append(parent.children, e), append(open, e); len(open) > maxNesting {
				return nil, start.errorf("it is nested over %d deep", maxNesting)
			}
		case xml.EndElement:
			open = open[:len(open)-1]
		case xml.CharData:
			parent.content.Write(token)
		case xml.Comment:
			parent.content.WriteString(strings.Map(blank, raw))
		}
	}
	switch len(document.children) {
	case 0:
		return nil, errEmpty
	case 1:
		return document.children[0], nil
	}
	return nil, document.children[1].at.errorf("a second root element begins: put everything in one <clickhouse>")
}

func blank(r rune) rune {
	if r == '\n' {
		return r
	}
	return ' '
}

// all returns the children of all elements at the path below e.
func (e *element) all(path ...string) (found []*element) {
	if e == nil {
		return nil
	}
	if len(path) == 0 {
		return e.children
	}
	for _, child := range e.children {
		if child.name == path[0] {
			found = append(found, child.all(path[1:]...)...)
		}
	}
	return found
}

func (e *element) child(name string) *element {
	for _, child := range e.all() {
		if child.name == name {
			return child
		}
	}
	return nil
}

func (e *element) text() string {
	if e == nil {
		return ""
	}
	return strings.TrimSpace(e.content.String())
}

func (e *element) assignment() assignment {
	return assignment{e.name, literal{e.text(), untyped}, e.at, e.contentAt}
}
