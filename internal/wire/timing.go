package wire

import "time"

// HeartbeatEvery is how often an idle leader sends the arbiter an empty batch.
const HeartbeatEvery = 250 * time.Millisecond

// MaxQuiet is how long either side may go unheard before the other doubts it.
const MaxQuiet = time.Second

// GrantLife is the time from a grant's stamp within which its leader may start
// the query, and for which an arbiter keeps the grant of a leader it has lost.
// It is the lease, or more if that leaves no room for a heartbeat and a commit.
func GrantLife(lease time.Duration) time.Duration { return max(lease, 2*time.Second) }
