// Package seams tests where the extensions meet one another, and where settings change
// under stored data. It has only tests.
//
// A history is a list of steps, drawn from a seed. A world plays it as stanzas against a
// service, and follows the answers in a model that shares no rule with the service.
// Each kind of step is a type that says how it is sent, whether the model entitles its
// sender to it, and what it changes; generate_test.go says when it is drawn.
package seams
