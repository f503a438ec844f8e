package main

import (
	"encoding/json"
	"net/http"
	"os"
	"sync"
	"sync/atomic"

	"github.com/slotd/slotd/querier"
)

// part is one node's share of a search.
type part struct {
	Ticket string   `json:"ticket"`
	Text   string   `json:"text"`
	Files  []string `json:"files"`
}

type result struct {
	Count int      `json:"count"`
	Lines []string `json:"lines"`
	// Truncated is true if more lines matched than the allowance had room for.
	Truncated bool `json:"truncated"`
}

type scanner struct {
	agent *querier.Agent
	logs  *os.Root
}

func (s *scanner) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var p part
	if err := json.NewDecoder(http.MaxBytesReader(w, r.Body, 1<<20)).Decode(&p); err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	reservation, admitted := s.agent.Lookup(p.Ticket)
	if !admitted {
		http.Error(w, "the ticket was not admitted here, or is over", http.StatusForbidden)
		return
	}
	found, err := s.scan(reservation, p)
	if err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
		return
	}
	_ = json.NewEncoder(w).Encode(found) //nolint:errchkjson // A caller that has left needs no answer.
}

// scan takes its threads and its reads from the agent, which ends both with the ticket.
func (s *scanner) scan(reservation *querier.Reservation, p part) (result, error) {
	work, matches := reservation.Work(), &collector{reservation: reservation}
	var blocks []block
	for _, name := range p.Files {
		file, err := s.logs.Open(name)
		if err != nil {
			return result{}, err
		}
		defer file.Close()
		info, err := file.Stat()
		if err != nil {
			return result{}, err
		}
		blocks = append(blocks, blocksOf(work.ReaderAt("logs", file), info.Size())...)
	}
	var taken atomic.Int64
	err := work.Run(0, func(thread *querier.Thread) error {
		buffer := make([]byte, bufferBytes) // It goes when a thread is scaled down.
		for thread.Next() {
			next := taken.Add(1) - 1
			if next >= int64(len(blocks)) {
				break
			}
			if err := blocks[next].search(buffer, []byte(p.Text), matches.add); err != nil {
				return err
			}
		}
		return nil
	})
	return matches.result, err
}

// collector keeps matching lines within the query's allowance of memory, which shrinks
// when others of its workload start on the node.
type collector struct {
	reservation *querier.Reservation

	mu    sync.Mutex
	bytes int64
	result
}

func (c *collector) add(line []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.Count++; c.Truncated || c.bytes+int64(len(line)) > c.reservation.Allowance().MemoryBytes {
		c.Truncated = true
	} else {
		c.Lines, c.bytes = append(c.Lines, string(line)), c.bytes+int64(len(line))
	}
}
