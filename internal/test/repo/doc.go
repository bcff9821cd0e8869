// Package repo holds the tests that are about the repository as a whole: its imports,
// its docs and its installation.
package repo
