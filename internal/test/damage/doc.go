// Package damage tests what a service, a check and a salvage make of a damaged SQLite store.
package damage
