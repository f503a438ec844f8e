package policy

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

type tokenKind int

const (
	tokenEnd tokenKind = iota
	tokenWord
	tokenName // in backticks or double quotes
	tokenString
	tokenNumber
	tokenSymbol
)

type token struct {
	kind tokenKind
	text string
	at   position
}

var (
	wordForm   = regexp.MustCompile(`^[A-Za-z0-9_$]+`)
	numberForm = regexp.MustCompile(`^(0[xX][0-9a-fA-F_]+|0[bB][01_]+|(\d[\d_]*(\.\d*)?|\.\d+)([eE][+-]?\d+)?)`)
	unescaped  = map[byte]byte{'n': '\n', 't': '\t', 'r': '\r', '0': 0}
)

// lexer cuts SQL into tokens.
type lexer struct {
	rest string
	at   position
}

func (l *lexer) skip(n int) string {
	skipped := l.rest[:n]
	l.rest, l.at = l.rest[n:], l.at.after(skipped)
	return skipped
}

func (l *lexer) next() (token, *Error) {
	if err := l.skipBlanks(); err != nil || l.rest == "" {
		return token{at: l.at}, err
	}
	at := l.at
	// A name may begin with digits, so the longer reading wins.
	word, number := wordForm.FindString(l.rest), numberForm.FindString(l.rest)
	switch first := l.rest[0]; {
	case number != "" && len(number) >= len(word):
		return token{tokenNumber, l.skip(len(number)), at}, nil
	case word != "":
		return token{tokenWord, l.skip(len(word)), at}, nil
	case first == '\'':
		return l.quoted(tokenString)
	case first == '`' || first == '"':
		return l.quoted(tokenName)
	default:
		_, size := utf8.DecodeRuneInString(l.rest)
		return token{tokenSymbol, l.skip(size), at}, nil
	}
}

func (l *lexer) skipBlanks() *Error {
	for {
		l.skip(len(l.rest) - len(strings.TrimLeftFunc(l.rest, func(r rune) bool { return unicode.IsSpace(r) || r == '\ufeff' || r == '\u200b' })))
		switch {
		case strings.HasPrefix(l.rest, "--"), strings.HasPrefix(l.rest, "#"), strings.HasPrefix(l.rest, "//"):
			line, _, _ := strings.Cut(l.rest, "\n")
			l.skip(len(line))
		case strings.HasPrefix(l.rest, "/*"):
			if err := l.skipBlockComment(); err != nil {
				return err
			}
		default:
			return nil
		}
	}
}

// skipBlockComment lets comments nest, as ClickHouse does.
func (l *lexer) skipBlockComment() *Error {
	for i, depth := 0, 0; i+1 < len(l.rest); i++ {
		switch l.rest[i : i+2] {
		case "/*":
			depth, i = depth+1, i+1
		case "*/":
			if depth, i = depth-1, i+1; depth == 0 {
				l.skip(i + 1)
				return nil
			}
		}
	}
	return l.at.errorf("the comment is never closed: end it with */")
}

// quoted reads text in which the quote is doubled or escaped with a backslash.
func (l *lexer) quoted(kind tokenKind) (token, *Error) {
	at, quote := l.at, l.rest[0]
	var content []byte
	for i := 1; i < len(l.rest); i++ {
		c, last := l.rest[i], i+1 == len(l.rest)
		switch {
		case c == quote && (last || l.rest[i+1] != quote):
			l.skip(i + 1)
			return token{kind, string(content), at}, nil
		case c == quote:
			i++
		case c == '\\' && !last:
			i++
			if c = l.rest[i]; strings.IndexByte("ntr0", c) >= 0 {
				c = unescaped[c]
			}
		}
		content = append(content, c)
	}
	return token{at: at}, at.errorf("the quote %c is never closed", quote)
}
