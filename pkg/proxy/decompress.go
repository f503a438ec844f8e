package proxy

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"io"
	"strings"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

// decompressedStart returns the first few KiB of a body, or nothing if it cannot.
func decompressedStart(encoding string, compressed []byte) []byte {
	const most, maxWindowBytes = 4 << 10, 8 << 20
	var plain io.Reader
	var err error
	switch from := bytes.NewReader(compressed); strings.ToLower(encoding) {
	case "gzip":
		plain, err = gzip.NewReader(from)
	case "deflate":
		plain, err = zlib.NewReader(from)
	case "lz4":
		plain = lz4.NewReader(from)
	case "zstd":
		var decoder *zstd.Decoder
		if decoder, err = zstd.NewReader(from, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindowBytes), zstd.WithDecoderLowmem(true)); err == nil {
			defer decoder.Close()
		}
		plain = decoder
	}
	if plain == nil || err != nil {
		return nil
	}
	start, _ := io.ReadAll(io.LimitReader(plain, most)) // The body itself may be only a start.
	return start
}
