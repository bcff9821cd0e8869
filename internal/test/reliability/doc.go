// Package reliability holds the evidence behind docs/reliability.md: tests of the
// whole product under kills, store faults, restores, odd input and long use.
package reliability
