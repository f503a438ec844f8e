package store

import (
	"context"
	"errors"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// Space is the size of etcd's database, in bytes.
type Space struct {
	InUse int64
	// Quota is 0 if etcd does not tell, as before version 3.6.
	Quota int64
}

// Space asks the fullest of etcd's members that answer.
func (s *Store) Space(ctx context.Context) (Space, error) { return s.kv.space(ctx) }

// OutOfSpace reports whether an error is that of an etcd at its quota.
func OutOfSpace(err error) bool { return errors.Is(err, rpctypes.ErrNoSpace) }

func (e *etcdKV) space(ctx context.Context) (fullest Space, err error) {
	answered := false
	for _, endpoint := range e.client.Endpoints() {
		call, cancel := context.WithTimeout(ctx, revokeTimeout)
		status, callErr := e.client.Status(call, endpoint)
		if cancel(); callErr != nil {
			err = callErr
		} else if answered = true; status.DbSizeInUse >= fullest.InUse {
			fullest = Space{status.DbSizeInUse, status.DbSizeQuota}
		}
	}
	if answered {
		return fullest, nil
	}
	return fullest, err
}

func (m *Memory) space(context.Context) (Space, error) { return Space{}, nil }
