package intake

import (
	"encoding/binary"

	"golang.org/x/net/http2"
)

const frameHeaderBytes = 9

// frame is the header of an HTTP/2 frame.
type frame struct {
	kind   http2.FrameType
	flags  http2.Flags
	stream uint32
	length int
}

func (f frame) endsStream() bool {
	return (f.kind == http2.FrameData || f.kind == http2.FrameHeaders) && f.flags.Has(http2.FlagDataEndStream)
}

// piece is a part of a frame's payload. An empty frame has one, which is empty.
type piece struct {
	frame
	// content leaves out the padding of a DATA frame.
	content []byte
	// size counts the padding too.
	size int
	last bool
}

// scanner follows the frames of one direction of a connection, without keeping them.
// http2.Framer cannot: it reads for itself, and whole frames.
type scanner struct {
	// preface is how many bytes still come before the first frame.
	preface int
	header  []byte
	// frame is the one in progress, or else the last.
	frame frame
	// left is what is to come of its payload, the last padding bytes of which are padding.
	left, padding int
}

// scan calls visit for each piece in the next bytes of the connection.
func (s *scanner) scan(p []byte, visit func(piece)) {
	skipped := min(s.preface, len(p))
	s.preface -= skipped
	p = p[skipped:]
	for len(p) > 0 {
		if s.left > 0 {
			size := min(s.left, len(p))
			visit(s.nextPiece(p[:size]))
			p = p[size:]
			continue
		}
		size := min(frameHeaderBytes-len(s.header), len(p))
		s.header = append(s.header, p[:size]...)
		p = p[size:]
		if len(s.header) < frameHeaderBytes {
			return
		}
		s.beginFrame()
		if s.left == 0 {
			visit(piece{frame: s.frame, last: true})
		}
	}
}

func (s *scanner) beginFrame() {
	s.frame = frame{
		length: int(binary.BigEndian.Uint32(s.header) >> 8),
		kind:   http2.FrameType(s.header[3]),
		flags:  http2.Flags(s.header[4]),
		stream: binary.BigEndian.Uint32(s.header[5:]) &^ (1 << 31),
	}
	s.header = s.header[:0]
	s.left = s.frame.length
	s.padding = 0
}

func (s *scanner) nextPiece(p []byte) piece {
	size := len(p)
	if s.left == s.frame.length && s.frame.kind == http2.FrameData && s.frame.flags.Has(http2.FlagDataPadded) {
		s.padding = int(p[0])
		s.left--
		p = p[1:]
	}
	content := p[:min(len(p), max(s.left-s.padding, 0))]
	s.left -= len(p)
	return piece{frame: s.frame, content: content, size: size, last: s.left == 0}
}
