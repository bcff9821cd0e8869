// Package clients drives the service with other people's client libraries, whose parsers
// judge what it sends.
package clients
