package auth

import (
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

const secret = "0123456789-hunter2"

func TestTokensAreReadAsEditorsWriteThem(t *testing.T) {
	for _, file := range []string{
		"- {name: a, role: client, org: acme, token: " + secret + "}",
		"\ufeff# The dashboards\r\n- name: a\r\n  role: Client\r\n  org: acme \r\n  token: '" + secret + "'\r\n",
		fmt.Sprintf(`[{"name": "a", "role": "client", "org": "acme", "sha256": "%X"}]`, sha256.Sum256([]byte(secret))),
	} {
		known, err := parseTokens([]byte(file))
		testkit.OK(t, err)
		testkit.Equal(t, "the identity", known[sha256.Sum256([]byte(secret))], Identity{Name: "a", Role: Client, Org: "acme"})
	}
}

func TestAWrongTokensFileIsRefusedWithoutQuotingIt(t *testing.T) {
	for file, want := range map[string]string{
		"":                                      "YAML list",
		"SECRET":                                "YAML list",
		"- {name: a, role: read, token: SECRET": "not YAML",
		"- {name: a, role: SECRET, token: SECRET}":                                        "role",
		"- {name: a, role: read, SECRET: x}":                                              "unknown",
		"- {name: a, role: client, org: , token: SECRET}":                                 "without a value",
		"- {name: a, role: admin, org: x, token: SECRET}":                                 "only a client",
		"- {name: a, role: read, token: short}":                                           "at least 16",
		"- {role: read, token: SECRET}":                                                   "needs a name",
		"- {name: a, role: read, token: SECRET}\n- {name: b, role: admin, token: SECRET}": "line 2",
	} {
		_, err := parseTokens([]byte(strings.ReplaceAll(file, "SECRET", secret)))
		testkit.Contains(t, fmt.Sprint(err), want)
		testkit.Equal(t, fmt.Sprint("it is quoted: ", err), strings.Contains(fmt.Sprint(err), "hunter2"), false)
	}
}

func TestCommentingOutEveryTokenRevokesThem(t *testing.T) {
	known, err := parseTokens([]byte("# - {name: a, role: read, token: " + secret + "}\r\n\n"))
	testkit.OK(t, err)
	testkit.Equal(t, "the tokens", len(known), 0)
}
