package proxy

import (
	"context"
	"errors"
	"io"
	"net/http"
	"sync"
	"time"
)

// A client that neither sends nor takes a byte for stallWait is cut off, because it
// holds a ticket. Once the request is stopped, it gets lastWordWait.
const stallWait, lastWordWait = time.Minute, time.Second

// watchful is a client's connection on which no read or write can block for ever.
type watchful struct {
	http.ResponseWriter
	body    io.Reader
	control *http.ResponseController

	mu sync.Mutex
	// wait is 0 once the handler has returned, and the connection is not its own.
	wait time.Duration
}

// watch puts itself in place of the request's body. Call done before the handler returns.
func watch(w http.ResponseWriter, r *http.Request) (_ *watchful, done func()) {
	c := &watchful{ResponseWriter: w, body: r.Body, control: http.NewResponseController(w), wait: stallWait}
	if r.Body != nil {
		r.Body = io.NopCloser(c)
	}
	unhook := context.AfterFunc(r.Context(), func() {
		c.whileOwn(func() {
			c.wait = lastWordWait
			_ = c.control.SetWriteDeadline(time.Now().Add(c.wait))
		})
	})
	return c, func() {
		unhook()
		c.whileOwn(func() {
			c.wait = 0
			_ = c.control.SetWriteDeadline(time.Time{})
		})
	}
}

func (c *watchful) whileOwn(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.wait > 0 {
		do()
	}
}

func (c *watchful) Read(p []byte) (n int, err error) {
	c.whileOwn(func() { _ = c.control.SetReadDeadline(time.Now().Add(c.wait)) })
	if n, err = c.body.Read(p); err == nil || errors.Is(err, io.EOF) {
		c.whileOwn(func() { _ = c.control.SetReadDeadline(time.Time{}) }) // It would end a long query.
	}
	return n, err
}

func (c *watchful) beforeWrite() {
	c.whileOwn(func() { _ = c.control.SetWriteDeadline(time.Now().Add(c.wait)) })
}

func (c *watchful) Write(p []byte) (int, error) {
	c.beforeWrite()
	return c.ResponseWriter.Write(p)
}

func (c *watchful) FlushError() error {
	c.beforeWrite()
	return c.control.Flush()
}

func (c *watchful) Unwrap() http.ResponseWriter { return c.ResponseWriter }
