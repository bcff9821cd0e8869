package adapt

import "context"

// Outlet lets senders take turns at a write that cannot be interrupted.
type Outlet chan struct{}

// NewOutlet returns a free outlet.
func NewOutlet() Outlet { return make(Outlet, 1) }

// Do runs write, and stops waiting for it when ctx ends.
func (o Outlet) Do(ctx context.Context, write func() error) error {
	select {
	case o <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	done := make(chan error, 1)
	go func() {
		defer func() { <-o }()
		done <- write()
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
