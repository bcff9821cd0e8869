package postgres_test

import (
	"context"
	"fmt"

	"github.com/pubsubx/pubsubx/store/postgres"
)

func ExampleOpen() {
	// The password comes from PGPASSWORD or ~/.pgpass.
	s, err := postgres.Open(context.Background(), "postgres://pubsub@localhost/pubsub?pool_max_conns=16")
	if err != nil {
		fmt.Println(err)
		return
	}
	defer s.Close()
	fmt.Println("updates at once:", s.Info().Parallel)
}
