package proxy

import (
	"bytes"
	"errors"
	"io"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// maxPrefixBytes is ClickHouse's default for the longest statement.
	maxPrefixBytes = 256 << 10
	// maxBufferedBytes bounds the prefixes of all requests together.
	maxBufferedBytes = 256 << 20
	// alwaysReadBytes keeps that bound from refusing a KILL or a health check.
	alwaysReadBytes = 4 << 10
	prefixWait      = 30 * time.Second
)

// prefix is the start of a request's body. It is read before the request is queued,
// because it says what the query is, and because a server notices that a client has
// left only once it has read the whole body.
type prefix struct {
	bytes []byte
	whole bool
}

// buffers counts the bytes that prefixes hold.
type buffers struct{ held atomic.Int64 }

var errBuffersFull = errors.New("too many requests wait already; try again later")

// charged counts bytes as they come, so that a slow client holds only what it has sent.
type charged struct {
	io.Reader
	*buffers
	taken int64
}

func (c *charged) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	if c.taken += int64(n); c.held.Add(int64(n)) > maxBufferedBytes && n > 0 && c.taken > alwaysReadBytes {
		return n, errBuffersFull
	}
	return n, err
}

// read leaves r with a body that is whole again. Call free in any case.
func (b *buffers) read(w http.ResponseWriter, r *http.Request) (_ *prefix, free func(), _ *apiv1.Error) {
	if r.Body == nil || r.Body == http.NoBody {
		return &prefix{whole: true}, func() {}, nil
	}
	from, control := &charged{Reader: io.LimitReader(r.Body, maxPrefixBytes+1), buffers: b}, http.NewResponseController(w)
	free = func() { b.held.Add(-from.taken) }
	_ = control.SetReadDeadline(time.Now().Add(prefixWait))
	read, err := io.ReadAll(from)
	if errors.Is(err, errBuffersFull) {
		return nil, free, apierr.New(apiv1.CodeQueueFull, "%v", err)
	} else if err != nil {
		return nil, free, apierr.Invalid("cannot read the request's body: %v", err)
	}
	_ = control.SetReadDeadline(time.Time{}) // It would end a long wait.
	r.Header.Del("Expect")                   // The client has had its answer.
	body, again := &prefix{read, len(read) <= maxPrefixBytes}, io.Reader(bytes.NewReader(read))
	if !body.whole {
		again = io.MultiReader(again, r.Body)
	}
	r.Body = io.NopCloser(again) // The server closes the original.
	return body, free, nil
}
