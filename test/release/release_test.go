package release

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func TestAListThatWouldCheckLessIsRefused(t *testing.T) {
	commit := strings.Repeat("a", 40)
	releases, err := parse("# A comment.\n1 " + commit + "\n\n2 " + commit)
	testkit.OK(t, err)
	testkit.Equal(t, "the releases", fmt.Sprint(releases), "[release 1 (aaaaaaa) release 2 (aaaaaaa)]")
	for list, want := range map[string]string{
		"# Only a comment.": "lists no release",
		"1 main":            "40 digits",
		"2 " + commit:       "write the number 1",
	} {
		_, err := parse(list)
		testkit.Contains(t, fmt.Sprint(err), want)
	}
}

func TestAMissingCommitIsNamedWithItsCure(t *testing.T) {
	err := Release{7, strings.Repeat("a", 40)}.Export(t.Context(), t.TempDir())
	testkit.Equal(t, "it is ErrMissing", errors.Is(err, ErrMissing), true)
	testkit.Contains(t, err.Error(), "release 7 (aaaaaaa)", "git fetch --unshallow")
}
