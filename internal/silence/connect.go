package silence

import (
	"context"
)

// attempts are made to connect within Limit.
const attempts = 8

// Connect returns the result of open, which must return only once the peer has answered.
// While it does not, short further attempts run beside it, one at a time: behind a load
// balancer they may reach a process that is not frozen. Late successes go to discard.
func Connect[T any](ctx context.Context, open func(context.Context) (T, error), discard func(T)) (T, error) {
	type result struct {
		conn T
		err  error
	}
	racing, stop := context.WithCancel(ctx)
	defer stop()
	results := make(chan result)
	attempt := func(ctx context.Context, first bool) {
		conn, err := open(ctx)
		if err != nil && !first {
			return
		}
		select {
		case results <- result{conn, err}:
		case <-racing.Done():
			if err == nil {
				discard(conn)
			}
		}
	}
	go attempt(racing, true)
	var none T
	for i := range attempts {
		turn, endTurn := context.WithTimeout(racing, Limit/attempts)
		if i > 0 {
			go attempt(turn, false)
		}
		select {
		case r := <-results:
			endTurn()
			return r.conn, r.err
		case <-turn.Done():
			endTurn()
		}
		if ctx.Err() != nil {
			return none, context.Cause(ctx)
		}
	}
	return none, ErrSilent
}
