package policy

import (
	"errors"
	"regexp"
	"slices"
	"strings"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

const presetVariable = "SLOTD_PRESET"

var (
	envLine = regexp.MustCompile(`^(\s*(?:export\s+)?)([A-Za-z0-9_.]+)(\s*=\s*)(.*)$`)
	// envValue is a value, quoted or not, and perhaps a comment.
	envValue = regexp.MustCompile(`^("[^"]*"|'[^']*'|.*?)\s*(?:(?:^|\s)#.*)?$`)
)

// readEnv applies a file of variables to a preset: the one that it names with
// SLOTD_PRESET, or nano if it has only nano's variables, or else the given one.
func readEnv(source, preset string, environ []string) (*Policy, []string, error) {
	var pairs []string
	places := map[string]position{}
	for i, line := range strings.Split(source, "\n") {
		if trimmed := strings.TrimSpace(line); trimmed == "" || trimmed[0] == '#' {
			continue
		}
		parts := envLine.FindStringSubmatch(line)
		if parts == nil {
			return nil, nil, position{i + 1, 1}.errorf("expected NAME=value, but found %q", text.Clip(line))
		}
		pairs = append(pairs, parts[2]+"="+envValue.FindStringSubmatch(parts[4])[1])
		places[parts[2]] = position{i + 1, 1}.after(parts[1] + parts[2] + parts[3])
	}
	has := func(names []string) bool {
		return slices.ContainsFunc(names, func(name string) bool { _, ok := places[name]; return ok })
	}
	hints := setting.Misspelt(pairs, append(setting.PresetNames(), presetVariable))
	switch named, isNamed := setting.NewEnv(pairs).Lookup(presetVariable); {
	case isNamed:
		preset = strings.ToLower(setting.Clean(named))
	case !has(setting.PresetNames()):
		return nil, nil, errors.New(strings.Join(append([]string{"it sets no O2_WORK_GROUP_* or SEARCH_* variable"}, hints...), "; "))
	case !has(setting.WorkGroupNames()):
		preset = Nano
	case !has(setting.NanoNames()):
		preset = OpenObserve
	}
	err := setting.CheckPresets(pairs)
	if wrong, ok := errors.AsType[*setting.WrongError](err); ok {
		return nil, nil, places[wrong.Name].errorf("%v", wrong)
	}
	p, warnings, err := Preset(preset, slices.Concat(environ, pairs))
	return p, append(hints, warnings...), err
}
