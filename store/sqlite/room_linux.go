package sqlite

import (
	"os"
	"path/filepath"
	"syscall"
)

// freeBytes returns what a user other than root may still write to a folder's disk.
func freeBytes(dir string) int64 {
	var fs syscall.Statfs_t
	if syscall.Statfs(dir, &fs) != nil || fs.Blocks == 0 {
		return unknown
	}
	return int64(min(fs.Bavail*uint64(fs.Frsize), unknown))
}

// ballast holds room on a disk. Its file has no name, and so goes with the process.
type ballast struct {
	file *os.File
	size int64
	off  bool // the file system does not allow it
}

// resize does what it can: without ballast, only other programs can take the reserve.
func (b *ballast) resize(beside string, size int64) {
	if size == b.size || (b.off && size > b.size) {
		return
	}
	if b.file == nil {
		file, err := os.CreateTemp(filepath.Dir(beside), ".pubsubx-reserve-")
		if err != nil {
			return
		}
		b.file, b.off = file, os.Remove(file.Name()) != nil
	}
	if size > b.size {
		if err := syscall.Fallocate(int(b.file.Fd()), 0, b.size, size-b.size); err != nil {
			b.off, size = err == syscall.EOPNOTSUPP, b.size
		}
	}
	if b.file.Truncate(size) == nil {
		b.size = size
	}
}

func (b *ballast) close() {
	if b.file != nil {
		_ = b.file.Close() // it holds no data
	}
	*b = ballast{}
}
