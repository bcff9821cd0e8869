package seq_test

import (
	"testing"

	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/seq"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestConformance(t *testing.T) { teststore.Conform(t, seq.Extension(), seq.Conformance()) }
