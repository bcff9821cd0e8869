//go:build !linux

package sqlite

// Only on Linux does the store know the free room, and keep a reserve.

func freeBytes(string) int64 { return unknown }

type ballast struct{ size int64 }

func (*ballast) resize(string, int64) {}
func (*ballast) close()               {}
