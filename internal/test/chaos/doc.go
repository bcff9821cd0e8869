// Package chaos tests bots behind a real Prosody, over a network that mistreats them,
// while the server and pubsubd restart.
package chaos
