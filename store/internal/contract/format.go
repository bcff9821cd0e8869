package contract

import "errors"

// Errors for data that a store refuses to open.
var (
	ErrForeign = errors.New("not a pubsubx store")
	ErrNewer   = errors.New("written by a newer version of pubsubx")
)
