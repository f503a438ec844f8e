package embedetcd

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"os"

	"go.etcd.io/etcd/server/v3/etcdserver/api/membership"
	"go.etcd.io/etcd/server/v3/storage/backend"
	"go.etcd.io/etcd/server/v3/storage/datadir"
	"go.etcd.io/etcd/server/v3/storage/schema"
	"go.etcd.io/etcd/server/v3/storage/wal"
	"go.etcd.io/etcd/server/v3/storage/wal/walpb"
	"go.etcd.io/raft/v3/raftpb"
	"go.uber.org/zap"
	"google.golang.org/protobuf/proto"
)

// finishRestore completes a directory that etcdctl 3.4 has restored, and leaves any
// other alone. That etcdctl writes the new members to the log only, and leaves those
// of the old cluster in the database. Today's etcd believes the database, and would
// wait for ever to hear from a cluster that it is not part of.
func finishRestore(dir string) error {
	// A restore makes a log of one entry per member, in term 1, and a snapshot after it.
	const firstTerm = "0000000000000001-"
	snapshots, _ := fs.Glob(os.DirFS(datadir.ToSnapDir(dir)), "*.snap")
	if len(snapshots) != 1 {
		return nil
	}
	var entries uint64
	if _, err := fmt.Sscanf(snapshots[0], firstTerm+"%x.snap", &entries); err != nil {
		return nil // It is a snapshot of a later term.
	}
	path := datadir.ToBackendFileName(dir)
	if _, err := os.Stat(path); err != nil {
		return err
	}
	log := zap.NewNop()
	database := backend.NewDefaultBackend(log, path)
	defer func() { _ = database.Close() }()
	if applied, _ := schema.ReadConsistentIndex(database.ReadTx()); applied != entries {
		return nil // It has run since.
	}
	members, err := restoredMembers(dir, entries)
	if err != nil {
		return err
	}
	stored := schema.NewMembershipBackend(log, database)
	stored.MustCreateBackendBuckets()
	if err := stored.TrimMembershipFromBackend(); err != nil {
		return err
	}
	for _, m := range members {
		stored.MustSaveMemberToBackend(m)
	}
	database.ForceCommit()
	return nil
}

func restoredMembers(dir string, count uint64) (members []*membership.Member, _ error) {
	log, err := wal.OpenForRead(zap.NewNop(), datadir.ToWALDir(dir), &walpb.Snapshot{Index: new(uint64(0)), Term: new(uint64(0))})
	if err != nil {
		return nil, err
	}
	defer func() { _ = log.Close() }()
	_, _, entries, err := log.ReadAll()
	if err != nil {
		return nil, err
	}
	if uint64(len(entries)) < count {
		return nil, fmt.Errorf("its log has %d entries, not %d", len(entries), count)
	}
	for _, entry := range entries[:count] {
		change, m := &raftpb.ConfChange{}, &membership.Member{}
		if err := proto.Unmarshal(entry.GetData(), change); err != nil {
			return nil, err
		}
		if err := json.Unmarshal(change.GetContext(), m); err != nil {
			return nil, err
		}
		members = append(members, m)
	}
	return members, nil
}
