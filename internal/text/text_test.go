package text

import (
	"encoding/json"
	"strconv"
	"strings"
	"testing"
)

const hostile = "a\x1b[2J\u009b\u202e\x7f\n\t\U000e0001é日<\"\\"

func unprintable(r rune) bool { return !strconv.IsPrint(r) }

func TestPrintable(t *testing.T) {
	got := Printable(hostile)
	if strings.ContainsFunc(got, unprintable) || !strings.Contains(got, "é日") {
		t.Errorf("got %q", got)
	}
}

func TestJSONIsInertAndLossless(t *testing.T) {
	encoded, err := JSON(hostile)
	if err != nil {
		t.Fatal(err)
	}
	var back string
	if err := json.Unmarshal(encoded, &back); err != nil || back != hostile {
		t.Errorf("read back %q, %v", back, err)
	}
	if strings.ContainsFunc(string(encoded), unprintable) {
		t.Errorf("control characters survive in %q", encoded)
	}
}

func TestChoices(t *testing.T) {
	known := []string{"short", "long"}
	for word, want := range map[string]string{"Shrot": `did you mean "short"?`, "analytics": "use one of short, long"} {
		if got := Choices(word, known); got != want {
			t.Errorf("%s: got %q, want %q", word, got, want)
		}
	}
}

func TestCheckName(t *testing.T) {
	for name, ok := range map[string]bool{
		"querier-0.eu_1": true, "": false, "a/b": false, "a b": false, "é": false, strings.Repeat("a", 254): false,
	} {
		if err := CheckName("name", name); (err == nil) != ok {
			t.Errorf("%q: got %v", name, err)
		}
	}
}

func TestDecodeFile(t *testing.T) {
	for _, saved := range []string{
		"a\né", "\ufeffa\r\né", "a\ré", "\xff\xfea\x00\n\x00\xe9\x00", "\xfe\xff\x00a\x00\n\x00\xe9", "a\x00\n\x00\xe9\x00",
		"\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00\xe9\x00\x00\x00",
	} {
		if got, err := DecodeFile([]byte(saved)); err != nil || string(got) != "a\né" {
			t.Errorf("%q: got %q, %v", saved, got, err)
		}
	}
	if _, err := DecodeFile([]byte("a\n\xe9")); err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("a legacy code page: got %v", err)
	}
}
