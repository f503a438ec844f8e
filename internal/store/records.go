package store

import (
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/reservation"
)

// formatVersion changes only when an older release would misread a value. New
// fields that it can ignore do not change it.
const formatVersion = 1

// errNewerFormat marks a value that a later release wrote.
var errNewerFormat = errors.New("a newer slotd wrote it; upgrade this process")

// NewerFormat reports whether an error is that of a value which a later release wrote.
func NewerFormat(err error) bool { return errors.Is(err, errNewerFormat) }

// format is the first field of every record.
type format struct {
	FormatVersion int `json:"format_version"`
}

func (f *format) version() *int { return &f.FormatVersion }

// record is a pointer to something stored.
type record interface {
	version() *int
	// check refuses what a hand edit may have made unusable.
	check() error
}

func encode(r record) ([]byte, error) {
	*r.version() = formatVersion
	return text.JSON(r)
}

func decode(value []byte, r record) error {
	err := json.Unmarshal(value, r)
	switch version := *r.version(); {
	case version > formatVersion:
		return fmt.Errorf("it has format version %d: %w", version, errNewerFormat)
	case err != nil:
		return fmt.Errorf("it is not the JSON that slotd writes: %w", err)
	case version < 1:
		return errors.New("it has no format_version")
	}
	return r.check()
}

// Process is a running agent or leader.
type Process struct {
	format
	Name string `json:"name"`
	// Instance differs after every restart.
	Instance  string    `json:"instance"`
	Address   string    `json:"address"`
	HTTP      string    `json:"http,omitempty"`
	Gossip    string    `json:"gossip,omitempty"`
	StartedAt time.Time `json:"started_at"`
	// Understands is empty for release 1.
	Understands feature.Set `json:"understands,omitempty"`
}

func (p *Process) check() error {
	if p.Instance == "" || p.Address == "" {
		return errors.New("it has no instance or no address")
	}
	return text.CheckName("its name", p.Name)
}

// Node is an agent.
type Node struct {
	Process
	Slots       int              `json:"slots"`
	CPUCores    float64          `json:"cpu_cores"`
	MemoryBytes int64            `json:"memory_bytes"`
	RoleGroup   policy.RoleGroup `json:"role_group"`
	// Draining is true while it takes no new work.
	Draining bool `json:"draining,omitempty"`
	// Lanes is empty if the node names none.
	Lanes []reservation.Lane `json:"lanes,omitempty"`
}

func (n *Node) check() error {
	if n.Slots < 0 || n.Slots > setting.MaxSlots || n.CPUCores < 0 {
		return fmt.Errorf("%d slots and %v cores are out of range", n.Slots, n.CPUCores)
	}
	for _, lane := range n.Lanes {
		if _, _, err := reservation.ParseLanes(lane.String()); err != nil {
			return err
		}
	}
	return n.Process.check()
}

// Leader is a leader.
type Leader struct {
	Process
	// PolicyDigest identifies the policy that it was started with.
	PolicyDigest string `json:"policy_digest"`
	// ReadsJournal is false of a release that would miss the journal's tickets.
	ReadsJournal bool `json:"reads_journal,omitempty"`
}

// Arbiter is the elected leader.
type Arbiter struct {
	Process
	// ChallengedBy names a leader that waits for a sign of life from it.
	ChallengedBy string `json:"challenged_by,omitempty"`
	// Term is its key's create revision. It grows with every election.
	Term int64 `json:"-"`
}
