package querier

import (
	"context"
	"io"

	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier/internal/governor"
)

// maxRequestBytes is where a larger read or write is split. It bounds how far one
// request can pass a rate, and how long it can keep others waiting.
const maxRequestBytes = 1 << 20

// Reader returns r with each read scheduled as one of the disk. The disk is only a
// name, which the policy's resources refer to. Once the work has ended, reads fail
// with the cause.
func (w *Work) Reader(disk string, r io.Reader) io.Reader {
	return &reader{w.disk(policy.OpRead, disk), r}
}

// ReaderAt is Reader for an io.ReaderAt.
func (w *Work) ReaderAt(disk string, r io.ReaderAt) io.ReaderAt {
	return &readerAt{w.disk(policy.OpRead, disk), r}
}

// Writer is Reader for writes.
func (w *Work) Writer(disk string, to io.Writer) io.Writer {
	return &writer{w.disk(policy.OpWrite, disk), to}
}

type disk struct {
	ctx   context.Context //nolint:containedctx // It is its work's.
	route *governor.Route
}

func (w *Work) disk(kind policy.OperationKind, name string) disk {
	return disk{w.ctx, w.governor.Route(w.owner, policy.Operation{Kind: kind, Disk: name}, nil)}
}

// once makes one request, and is charged for the bytes that it has really moved.
func (d disk) once(p []byte, move func([]byte) (int, error)) (n int, err error) {
	p = p[:min(len(p), maxRequestBytes)]
	permit, err := d.route.Acquire(d.ctx, int64(len(p)))
	if err != nil {
		return 0, err
	}
	defer func() { permit.Release(int64(n)) }()
	return move(p)
}

type reader struct {
	disk
	from io.Reader
}

func (r *reader) Read(p []byte) (int, error) { return r.once(p, r.from.Read) }

// all moves the whole of p, as io.ReaderAt and io.Writer must unless they fail.
func (d disk) all(p []byte, short error, move func(part []byte, done int) (int, error)) (done int, _ error) {
	for {
		n, err := d.once(p[done:], func(part []byte) (int, error) { return move(part, done) })
		if done += n; err != nil || done == len(p) {
			return done, err
		} else if n < maxRequestBytes {
			return done, short
		}
	}
}

type readerAt struct {
	disk
	from io.ReaderAt
}

func (r *readerAt) ReadAt(p []byte, offset int64) (int, error) {
	return r.all(p, io.ErrUnexpectedEOF, func(part []byte, done int) (int, error) { return r.from.ReadAt(part, offset+int64(done)) })
}

type writer struct {
	disk
	to io.Writer
}

func (w *writer) Write(p []byte) (int, error) {
	return w.all(p, io.ErrShortWrite, func(part []byte, _ int) (int, error) { return w.to.Write(part) })
}
