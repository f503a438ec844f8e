package intake

import (
	"log/slog"
	"syscall"
)

// DefaultMaxConnections is a listener's limit unless it is given one.
const DefaultMaxConnections = 10_000

// maxReservedFiles is what a process with a high limit keeps for its own connections
// and files.
const maxReservedFiles = 2048

// FitConnections lowers a limit on connections to what the limit on open files allows,
// if each connection stands for so many files. Past that limit, the process could
// neither accept a renewal nor reach etcd.
func FitConnections(wanted, filesEach int, log *slog.Logger) int {
	var files syscall.Rlimit
	if syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files) != nil {
		return wanted
	}
	fitting := max((files.Cur-min(files.Cur/4, maxReservedFiles))/uint64(filesEach), 1)
	if fitting >= uint64(wanted) {
		return wanted
	}
	log.Info("the limit on open files lowers --max-connections: raise `ulimit -n` to have more", "open_files", files.Cur, "max_connections", fitting)
	return int(fitting)
}
