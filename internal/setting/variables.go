package setting

import (
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"sync"

	"github.com/slotd/slotd/internal/text"
)

const prefix, nanoPrefix = "O2_WORK_GROUP_", "SEARCH_"

// Bounds that the variables share with the settings they feed.
const (
	MaxCount      = 1_000_000_000 // a concurrency limit
	MaxSlots      = 1_000_000     // the slots of one node
	MinSlotMemMiB = 257
	MaxNodeFactor = 1000
	MaxTTLMillis  = 600_000
)

// The variables that leaders read.
var (
	BaseSpeed       = define(prefix+"BASE_SPEED", 1024, Positive(1e9))
	BaseSecs        = define(prefix+"BASE_SECS", 10, Positive(1e9))
	CPULimitEnabled = define(prefix+"CPU_LIMIT_ENABLED", false, Bool)
	DynamicResource = define(prefix+"DYNAMIC_RESOURCE", true, Bool)
	QueueEnabled    = define("ZO_FEATURE_QUERY_QUEUE_ENABLED", true, Bool)
	MaxNodes        = define(prefix+"MAX_NODES_PER_QUERY", 0, Int(0, MaxCount))
	Strategy        = define(prefix+"NODE_SELECTION_STRATEGY", "all", OneOf("all", "org", "stream"))

	Short      = defineGroup("SHORT", 0.8, 10, 1)
	Long       = defineGroup("LONG", 0.4, 5, 2)
	Background = defineGroup("BACKGROUND", 0.4, 10, 1)

	OrgShort  = defineLimit("ORG_SHORT", 10)
	OrgLong   = defineLimit("ORG_LONG", 5)
	UserShort = defineLimit("USER_SHORT", 4)
	UserLong  = defineLimit("USER_LONG", 2)
)

// The variables that agents read. Leaders read ReservedTTLMillis too.
var (
	SlotCPU           = define(prefix+"SLOT_PER_NODE_CPU", 1, Cores)
	SlotMemMiB        = define(prefix+"SLOT_PER_NODE_MEM", 2048, slotMemory)
	NodeFactor        = define(prefix+"NODE_FACTOR", 1, Positive(MaxNodeFactor))
	ReservedTTLMillis = define(prefix+"RESERVED_TTL_MS", 2000, Int(1, MaxTTLMillis))
)

// The variables of the preset nano.
var (
	AdhocLimit         = define(nanoPrefix+"GLOBAL_ADHOC_LIMIT", 30, Int(1, 500))
	PerUserLimit       = define(nanoPrefix+"PER_USER_LIMIT", 5, Int(1, 50))
	MaxQueueDepth      = define(nanoPrefix+"MAX_QUEUE_DEPTH", 100, Int(10, 1000))
	QueueTimeoutMillis = define(nanoPrefix+"QUEUE_TIMEOUT_MS", 120_000, Int(10_000, 600_000))
)

// Workloops is the variable that gives an agent its lanes.
const Workloops = "WORKER_WORKLOOPS"

// Group holds the variables that every work group has.
type Group struct {
	Share        Var[float64]
	Concurrency  Var[int]
	SlotsPerNode Var[int]
}

// defined has every variable above, with a read that discards the value.
var defined []definition

type definition struct {
	name string
	read func(*Env)
}

func define[T any](name string, fallback T, parse Parser[T]) Var[T] {
	v := Var[T]{Name: name, Default: fallback, parse: parse}
	defined = append(defined, definition{name, func(env *Env) { v.In(env) }})
	return v
}

func defineLimit(who string, fallback int) Var[int] {
	return define(prefix+who+"_MAX_CONCURRENCY", fallback, Int(0, MaxCount))
}

func defineGroup(name string, share float64, concurrency, slots int) Group {
	return Group{
		Share:        define(prefix+name+"_MAX_PERCENT", share, Share),
		Concurrency:  defineLimit(name, concurrency),
		SlotsPerNode: define(prefix+name+"_PER_NODE_SLOTS", slots, Int(1, MaxSlots)),
	}
}

func slotMemory(s string) (int, error) {
	mib, err := Int(MinSlotMemMiB, MaxCount)(s)
	if err != nil {
		return 0, fmt.Errorf("it is in MiB and must be greater than 256: %w", err)
	}
	return mib, nil
}

// PresetNames returns the names of the variables of all presets.
func PresetNames() []string {
	names := make([]string, len(defined))
	for i, d := range defined {
		names[i] = d.name
	}
	return names
}

func isNano(name string) bool { return strings.HasPrefix(name, nanoPrefix) }

// WorkGroupNames returns the names of the work group variables.
func WorkGroupNames() []string { return slices.DeleteFunc(PresetNames(), isNano) }

// NanoNames returns the names of nano's variables.
func NanoNames() []string {
	return slices.DeleteFunc(PresetNames(), func(name string) bool { return !isNano(name) })
}

// CheckPresets reads every variable of the presets in environ, whichever process
// it is for: leaders and agents usually share one environment, and a mistake in
// it should show in the first that starts.
func CheckPresets(environ []string) error {
	env := NewEnv(environ)
	for _, d := range defined {
		d.read(env)
	}
	return env.Err()
}

// Misspelt returns a warning for each variable in environ that looks meant to
// be one of known: it is very like one, or has their O2_WORK_GROUP_ prefix.
func Misspelt(environ, known []string) []string {
	var warnings []string
	for _, name := range NewEnv(environ).Names() {
		if slices.Contains(known, name) {
			continue
		}
		nearest, edits := text.Nearest(name, known)
		if edits <= 2 || strings.HasPrefix(strings.ToUpper(name), prefix) && strings.HasPrefix(nearest, prefix) {
			warnings = append(warnings, fmt.Sprintf("%s is not a setting and has no effect; did you mean %s?",
				text.Printable(text.Clip(name)), nearest))
		}
	}
	return warnings
}

var warnedOfMisspelt sync.Once

// WarnOfMisspelt logs the process's misspelt variables, the first
// time that it is called.
func WarnOfMisspelt(log *slog.Logger) {
	warnedOfMisspelt.Do(func() {
		for _, warning := range Misspelt(os.Environ(), append(PresetNames(), Workloops)) {
			log.Warn(warning)
		}
	})
}
