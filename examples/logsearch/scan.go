package main

import (
	"bytes"
	"errors"
	"io"
)

// A block is short work, so that a thread can be preempted often. Of a line that runs
// more than overlapBytes past the end of its block, the rest is not searched.
const (
	blockBytes, overlapBytes = 512 << 10, 16 << 10
	bufferBytes              = 1 + blockBytes + overlapBytes
)

// block is the lines that begin in a part of a file.
type block struct {
	file io.ReaderAt
	from int64
}

func blocksOf(file io.ReaderAt, size int64) (blocks []block) {
	for from := int64(0); from < size; from += blockBytes {
		blocks = append(blocks, block{file, from})
	}
	return blocks
}

func (b block) search(buffer, text []byte, found func(line []byte)) error {
	// The byte before the block tells whether a line begins with it.
	skip := 0
	if b.from == 0 {
		buffer[0], skip = '\n', 1
	}
	n, err := b.file.ReadAt(buffer[skip:], b.from-1+int64(skip))
	if err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	at := 0
	for line := range bytes.Lines(buffer[:skip+n]) {
		if at > 0 && at <= blockBytes && bytes.Contains(line, text) {
			found(bytes.TrimSuffix(line, []byte("\n")))
		}
		at += len(line)
	}
	return nil
}
