package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/daemon/setting"
)

// command is a piece of maintenance. Its form is its name and those of its arguments, which
// say how each is read.
type command struct {
	form string
	run  func(ctx context.Context, args []string, out io.Writer) error
}

var commands = []command{
	{"backup STORE FILE", func(ctx context.Context, args []string, _ io.Writer) error {
		return daemon.Backup(ctx, args[0], args[1])
	}},
	{"check STORE", func(ctx context.Context, args []string, out io.Writer) error { return daemon.Check(ctx, args[0], out) }},
	{"copy FROM TO", func(ctx context.Context, args []string, out io.Writer) error {
		return daemon.Copy(ctx, args[0], args[1], out)
	}},
	{"restored STORE", func(ctx context.Context, args []string, _ io.Writer) error { return daemon.Restored(ctx, args[0]) }},
}

func parseCommand(words []string, out io.Writer) (func(context.Context) error, error) {
	var forms []string
	for _, c := range commands {
		forms = append(forms, fmt.Sprintf("%q", c.form))
		names := strings.Fields(c.form)
		if names[0] != words[0] || len(names) != len(words) {
			continue
		}
		args, errs := slices.Clone(words[1:]), make([]error, len(words))
		for i, name := range names[1:] {
			args[i], errs[i] = readArgument(name, args[i])
		}
		return func(ctx context.Context) error { return c.run(ctx, args, out) }, errors.Join(errs...)
	}
	if strings.HasPrefix(words[0], "–") || strings.HasPrefix(words[0], "—") {
		return nil, errors.New("unexpected arguments: a flag starts with a typographic dash, where it needs a hyphen")
	}
	return nil, errors.New("unexpected arguments: a value with spaces needs quotes, and the commands are " + strings.Join(forms, ", "))
}

func readArgument(name, text string) (string, error) {
	switch name {
	case "STORE", "FROM", "TO":
		return storeArgument(name, text)
	case "FILE":
		path, err := setting.StoreFile(strings.TrimPrefix(setting.Clean(text), "sqlite:"))
		if err != nil {
			return "", fmt.Errorf("%s: %w", name, err)
		}
		return path, nil
	}
	return setting.Clean(text), nil
}
