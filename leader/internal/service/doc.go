// Package service is a leader's gRPC and HTTP API.
//
// Any leader answers for any ticket. A ticket is kept by one leader, which its
// ID names, and the queue is known to the arbiter; the Router passes each call
// to whoever knows, and puts the answers together.
package service
