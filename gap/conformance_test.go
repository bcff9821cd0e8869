package gap_test

import (
	"testing"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
)

func TestConformance(t *testing.T) { teststore.Conform(t, gap.Extension(), gap.Conformance()) }
