package auth

import (
	"bytes"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"sync"
	"time"

	"go.yaml.in/yaml/v4"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

// rereadEvery is how long a token can outlive its removal from the file.
const rereadEvery = time.Second

var comment = regexp.MustCompile(`(?m)^\s*#.*$`)

type digest = [sha256.Size]byte

// tokens follows a file of tokens. It keeps only their digests, which also makes
// the time of a look-up say nothing of them.
type tokens struct {
	file string
	log  *slog.Logger

	mu      sync.Mutex
	readAt  time.Time
	content digest
	known   map[digest]Identity
}

func openTokens(file string, log *slog.Logger) (*tokens, error) {
	t := &tokens{file: file, log: log, readAt: time.Now()}
	return t, t.load()
}

// load returns an error only the first time that it sees that content.
func (t *tokens) load() error {
	content, err := os.ReadFile(t.file)
	sum := sha256.Sum256(content)
	if sum == t.content {
		return nil
	}
	t.content = sum
	var known map[digest]Identity
	if err == nil {
		known, err = parseTokens(content)
	}
	if err != nil {
		return fmt.Errorf("the tokens file %s: %w", t.file, err)
	}
	t.known = known
	return nil
}

func (t *tokens) find(token string) (Identity, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if time.Since(t.readAt) >= rereadEvery {
		t.readAt = time.Now()
		if err := t.load(); err != nil {
			t.log.Error("keeping the last good tokens", "error", err)
		}
	}
	i, ok := t.known[sha256.Sum256([]byte(token))]
	return i, ok
}

// parseTokens quotes nothing from the file: a token can end up anywhere in it.
func parseTokens(content []byte) (map[digest]Identity, error) {
	content, err := text.DecodeFile(content)
	if err != nil {
		return nil, fmt.Errorf("it %w", err)
	}
	// Commenting out the last token revokes it. A file of no bytes may be half written.
	if len(content) > 0 && len(bytes.TrimSpace(comment.ReplaceAll(content, nil))) == 0 {
		return map[digest]Identity{}, nil
	}
	var document yaml.Node
	if len(bytes.TrimSpace(content)) > 0 {
		err = yaml.Load(content, &document)
	}
	if bad, ok := errors.AsType[*yaml.LoadError](err); ok {
		return nil, fmt.Errorf("line %d is not YAML", bad.Mark.Line)
	}
	if err != nil || len(document.Content) != 1 || document.Content[0].Kind != yaml.SequenceNode {
		return nil, errors.New("it must be a YAML list, with items such as `- {name: grafana, role: client, token: …}`")
	}
	known := map[digest]Identity{}
	for _, item := range document.Content[0].Content {
		sum, identity, err := parseToken(item)
		if _, twice := known[sum]; err == nil && twice {
			err = errors.New("this token is in the file twice: keep one")
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", item.Line, err)
		}
		known[sum] = identity
	}
	return known, nil
}

func parseToken(item *yaml.Node) (sum digest, i Identity, err error) {
	var token, hashed, role string
	fields := map[string]*string{"name": &i.Name, "role": &role, "org": &i.Org, "user": &i.User, "token": &token, "sha256": &hashed}
	for k := 0; k+1 < len(item.Content) && item.Kind == yaml.MappingNode; k += 2 {
		field, value := fields[item.Content[k].Value], item.Content[k+1]
		// An empty org would quietly leave the token unbound.
		if field == nil || *field != "" || value.Kind != yaml.ScalarNode || value.ShortTag() == "!!null" || strings.TrimSpace(value.Value) == "" {
			return sum, i, errors.New("a key is unknown, repeated or without a value: use name, role, org, user, and token or sha256")
		}
		*field = strings.TrimSpace(value.Value)
	}
	i.Role, err = setting.OneOf(Read, Client, Admin)(role)
	decoded, hexErr := hex.DecodeString(hashed)
	switch {
	case i.Name == "" || i.Name == token:
		return sum, i, errors.New("the token needs a name, by which logs know it")
	case err != nil:
		return sum, i, fmt.Errorf("the role is not allowed: %w", err)
	case i.Bound() && i.Role != Client:
		return sum, i, errors.New("only a client can be bound to an org or a user")
	case token == "" && hexErr == nil && len(decoded) == len(sum):
		return digest(decoded), i, nil
	case hashed != "" || len(token) < minSecretBytes || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' }):
		return sum, i, fmt.Errorf("give either a token of at least %d ASCII characters without spaces, or its sha256 in hex", minSecretBytes)
	}
	return sha256.Sum256([]byte(token)), i, nil
}
