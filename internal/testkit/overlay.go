package testkit

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// Edit replaces a text that a source file has exactly once.
type Edit struct{ File, Old, New string }

// Overlay returns a file for the compiler's -overlay flag, with which it sees the edits.
// Each must be of another file.
func Overlay(t testing.TB, edits ...Edit) string {
	t.Helper()
	replaced := map[string]string{}
	for _, edit := range edits {
		original, err := filepath.Abs(edit.File)
		OK(t, err)
		source, err := os.ReadFile(original)
		OK(t, err)
		Equal(t, "the number of places to edit in "+edit.File, strings.Count(string(source), edit.Old), 1)
		replaced[original] = filepath.Join(t.TempDir(), "edited.go")
		OK(t, os.WriteFile(replaced[original], []byte(strings.Replace(string(source), edit.Old, edit.New, 1)), 0o600))
	}
	mapping, err := json.Marshal(map[string]map[string]string{"Replace": replaced})
	OK(t, err)
	overlay := filepath.Join(t.TempDir(), "overlay.json")
	OK(t, os.WriteFile(overlay, mapping, 0o600))
	return overlay
}
