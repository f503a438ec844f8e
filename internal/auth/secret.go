package auth

import (
	"cmp"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/slotd/slotd/internal/text"
)

// minSecretBytes keeps a secret or a token from being guessed.
const minSecretBytes = 16

// ReadSecret returns value, or if a file is named what is in that, without the
// padding that editors add. what names it in errors.
func ReadSecret(what, value, file string) (string, error) {
	if file == "" {
		return strings.TrimSpace(value), nil
	}
	if value != "" {
		return "", fmt.Errorf("%s is given both as a value and as a file: keep one", what)
	}
	content, err := os.ReadFile(file)
	if err != nil {
		// The name is left out, in case the secret itself was put there.
		return "", fmt.Errorf("cannot read the file with %s: %w; give the path of a file, and not its content", what, cmp.Or(errors.Unwrap(err), err))
	}
	if content, err = text.DecodeFile(content); err != nil || strings.TrimSpace(string(content)) == "" {
		return "", fmt.Errorf("%s is empty, or not text: put %s in it", file, what)
	}
	return strings.TrimSpace(string(content)), nil
}

// secrets are a cluster's, the one in use first.
type secrets struct {
	cluster string
	all     []string
}

func newSecrets(cluster, lines string) (secrets, error) {
	s := secrets{cluster: cluster}
	for line := range strings.Lines(lines) {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		if s.all = append(s.all, line); len(line) < minSecretBytes {
			return s, fmt.Errorf("a cluster secret is too short: use at least %d random characters", minSecretBytes)
		}
	}
	if lines != "" && len(s.all) == 0 {
		return s, fmt.Errorf("the cluster secret has only comments: use at least %d random characters", minSecretBytes)
	}
	return s, nil
}

// keys derives one key for a purpose from each secret, so that what is sent for
// one is of no use for another, or in another cluster.
func (s secrets) keys(purpose string) (keys [][]byte) {
	for _, secret := range s.all {
		mac := hmac.New(sha256.New, []byte(secret))
		mac.Write([]byte("slotd\x00" + purpose + "\x00" + s.cluster))
		keys = append(keys, mac.Sum(nil))
	}
	return keys
}

func (s secrets) proofs() (proofs []string) {
	for _, key := range s.keys("calls") {
		proofs = append(proofs, hex.EncodeToString(key))
	}
	return proofs
}
