package main

import (
	"context"
	"errors"
	"sync"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// mutexSemaphore keeps a key for each holder under each count. It counts and puts
// under etcd's mutex, in one transaction each, and releases without it.
type mutexSemaphore struct {
	*counting
	client *clientv3.Client
	// sessions has one for each caller, since those that share one share the lock.
	sessions []func() (*concurrency.Session, error)
}

func (e *etcd) mutex(l limits, callers int) semaphore {
	s := &mutexSemaphore{counting: newCounting(l), client: e.client}
	for range callers {
		s.sessions = append(s.sessions, sync.OnceValues(func() (*concurrency.Session, error) { return concurrency.NewSession(e.client) }))
	}
	return polling(s.try)
}

func (s *mutexSemaphore) try(ctx context.Context, caller int, q apiv1.Query) (_ func() error, err error) {
	session, err := s.sessions[caller]()
	if err != nil {
		return nil, err
	}
	names, most := s.countsOf(q)
	var counts, puts, deletes []clientv3.Op
	for i, id := 0, s.newID(); i < len(names); i++ {
		dir := "/held/" + names[i] + "/"
		counts = append(counts, clientv3.OpGet(dir, clientv3.WithPrefix(), clientv3.WithCountOnly()))
		puts, deletes = append(puts, clientv3.OpPut(dir+id, "", clientv3.WithLease(session.Lease()))), append(deletes, clientv3.OpDelete(dir+id))
	}
	lock := concurrency.NewMutex(session, "/lock")
	if err := lock.Lock(ctx); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, lock.Unlock(ctx)) }()
	counted, err := s.client.Txn(ctx).Then(counts...).Commit()
	if err != nil {
		return nil, err
	}
	for i, count := range counted.Responses {
		if count.GetResponseRange().Count >= int64(most[i]) {
			return nil, errFull
		}
	}
	_, err = s.client.Txn(ctx).If(lock.IsOwner()).Then(puts...).Commit()
	return func() error {
		_, err := s.client.Txn(ctx).Then(deletes...).Commit()
		return err
	}, err
}
