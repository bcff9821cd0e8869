package contract

import "errors"

// Errors for data that a store refuses to open.
var (
	ErrForeign = errors.New("not a pubsubx store")
	ErrNewer   = errors.New("written by a newer version of pubsubx")
)

// Errors for what happens to an open store.
var (
	ErrFull    = errors.New("the disk is full")
	ErrRemoved = errors.New("the store was removed or replaced while in use")
	ErrInUse   = errors.New("the store is in use")
)
