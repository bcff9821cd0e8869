package main

import "github.com/pubsubx/pubsubx/cap"

// scenes lists the tour's scenes in order. Each is in a file of its own.
func scenes() []scene {
	return []scene{
		{"cap: racing writers lose no update (XEP-0395)", cap.Extension(), racingWriters},
	}
}
