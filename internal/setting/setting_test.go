package setting

import (
	"strings"
	"testing"
	"time"
)

func check[T comparable](t *testing.T, parse Parser[T], good map[string]T, bad ...string) {
	t.Helper()
	for typed, want := range good {
		if got, err := parse(typed); err != nil || got != want {
			t.Errorf("%q: got %v, %v; want %v", typed, got, err, want)
		}
	}
	for _, typed := range append(bad, "", "NaN", "Inf", "-Inf", "lots") {
		if got, err := parse(typed); err == nil {
			t.Errorf("%q: got %v, want an error", typed, got)
		}
	}
}

func TestValuesAsPeopleTypeThem(t *testing.T) {
	check(t, Bool, map[string]bool{"True": true, "1": true, ` "yes" `: true, "'OFF'\r": false, "0": false}, "2")
	check(t, Int(0, 5000), map[string]int{" 10 ": 10, `"7"`: 7, "010": 10, "+3": 3, "10.0": 10, "1e3": 1000, "1_000": 1000},
		"-1", "5001", "1.5", "1,000", "0x10", "1e999")
	check(t, Share, map[string]float64{".5": 0.5, "1": 1, "29%": 0.29, "' 80 % '": 0.8}, "80", "0", "0,5", "101%")
	check(t, Cores, map[string]float64{"16": 16, "0.3": 0.3, "1500m": 1.5}, "0", "-1", "m")
	check(t, Bytes, map[string]int64{
		"64GiB": 64 << 30, "64 gi": 64 << 30, "1.5KiB": 1536, "2TB": 2e12, "5M": 5e6, "12B": 12, "0": 0, "1e3": 1000,
		"9007199254740993": 9007199254740993,
	}, "-1", "GiB", "1XB", "9000PiB", "1,5GB")
	check(t, Duration, map[string]time.Duration{"1.5s": 1500 * time.Millisecond, "30": 30 * time.Second, "2 m": 2 * time.Minute},
		"-1s", "1d", "1e30")
	check(t, OneOf("all", "org"), map[string]string{` "ORG"`: "org"}, "stream")
}

func TestEveryWrongVariableIsNamedWithItsValueAndCure(t *testing.T) {
	err := CheckPresets([]string{
		"O2_WORK_GROUP_SHORT_MAX_PERCENT=80", "O2_WORK_GROUP_SLOT_PER_NODE_MEM=256", "O2_WORK_GROUP_BASE_SECS=",
	})
	if err == nil {
		t.Fatal("no error")
	}
	for _, want := range []string{`SHORT_MAX_PERCENT="80"`, "at most 1", `SLOT_PER_NODE_MEM="256"`, "greater than 256"} {
		if !strings.Contains(err.Error(), want) {
			t.Errorf("%q lacks %q", err, want)
		}
	}
	if strings.Contains(err.Error(), "BASE_SECS") {
		t.Errorf("an empty variable should count as unset: %v", err)
	}
}

func TestMisspelt(t *testing.T) {
	for name, want := range map[string]string{
		"O2_WORK_GROUP_SHORT_MAX_CONCURENCY": "O2_WORK_GROUP_SHORT_MAX_CONCURRENCY",
		"O2_WORK_GROUP_NODE_SELECTION":       "O2_WORK_GROUP_NODE_SELECTION_STRATEGY",
		"02_WORKGROUP_BASE_SECS":             "O2_WORK_GROUP_BASE_SECS",
		"o2_work_group_base_secs":            "O2_WORK_GROUP_BASE_SECS",
		"SLOTD_ECTD":                         "SLOTD_ETCD",
		"O2_WORK_GROUP_BASE_SECS":            "",
		"SLOTD_SERVICE_HOST":                 "",
		"PATH":                               "",
	} {
		got := strings.Join(Misspelt([]string{name + "=1"}, append(WorkGroupNames(), "SLOTD_ETCD")), "")
		if want == "" && got != "" || want != "" && !strings.HasSuffix(got, "did you mean "+want+"?") {
			t.Errorf("%s: got %q, want a hint at %q", name, got, want)
		}
	}
}
