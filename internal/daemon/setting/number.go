package setting

import (
	"errors"
	"flag"
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	errNotPositive = errors.New("it must be above zero")
	errTooLarge    = errors.New("it is too large")
)

// Count is a flag that takes a whole number above zero.
func Count(to *int) flag.Value { return Value[int]{to, positive(asInt(parseNumber)), strconv.Itoa} }

// Size is a flag that takes a number of bytes above zero, with or without a unit.
func Size(to *int) flag.Value { return Value[int]{to, positive(asInt(parseSize)), strconv.Itoa} }

// Quota is a [Size] that may be turned off, which stores -1.
func Quota(to *int64) flag.Value {
	parse := func(text string) (int64, error) {
		size, err := parseSize(text)
		switch {
		case Off(text) || err == nil && size == 0:
			return -1, nil
		case size < 0:
			return 0, errors.New("it must be a size, or none for no limit")
		}
		return size, err
	}
	return Value[int64]{to, parse, func(n int64) string { return strconv.FormatInt(n, 10) }}
}

// Period is a flag that takes a time above zero. A bare number counts seconds.
func Period(to *time.Duration) flag.Value {
	return Value[time.Duration]{to, positive(parsePeriod), time.Duration.String}
}

// Interval is a [Period] that may be zero or off.
func Interval(to *time.Duration) flag.Value {
	parse := func(text string) (time.Duration, error) {
		if Off(text) {
			return 0, nil
		}
		return parsePeriod(text)
	}
	return Value[time.Duration]{to, parse, time.Duration.String}
}

// positive refuses zero and below, which would quietly mean the default.
func positive[T int | time.Duration](parse func(string) (T, error)) func(string) (T, error) {
	return func(text string) (T, error) {
		value, err := parse(text)
		if err == nil && value <= 0 {
			err = errNotPositive
		}
		return value, err
	}
}

func asInt(parse func(string) (int64, error)) func(string) (int, error) {
	return func(text string) (int, error) {
		n, err := parse(text)
		if int64(int(n)) != n {
			err = errTooLarge
		}
		return int(n), err
	}
}

var leadingZeros = regexp.MustCompile(`^([+-]?)0[0_]*([0-9])`)

// parseNumber takes Go's forms, such as 10_000 and 0x400, except that 010 is ten.
func parseNumber(text string) (int64, error) {
	n, err := strconv.ParseInt(leadingZeros.ReplaceAllString(text, "$1$2"), 0, 64)
	switch {
	case errors.Is(err, strconv.ErrRange):
		return 0, errTooLarge
	case err != nil:
		return 0, errors.New("write a whole number in digits alone, such as 10000")
	}
	return n, nil
}

// grouped matches a number such as 1.000, which in many countries is a thousand.
var (
	grouped  = regexp.MustCompile(`^[1-9][0-9]{0,2}\.[0-9]{3}([^0-9]|$)`)
	sizeForm = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)\s*(?:([kmgt])(?:i?b|i)?|b|bytes?)$`)
)

// parseSize counts in powers of 1,024, as systemd and PostgreSQL do.
func parseSize(text string) (int64, error) {
	if n, err := parseNumber(text); err == nil || errors.Is(err, errTooLarge) {
		return n, err
	}
	parts := sizeForm.FindStringSubmatch(strings.ToLower(text))
	if parts == nil || grouped.MatchString(text) {
		return 0, errors.New("write bytes in digits alone, or with a unit: 64k, 1.5MB, 2GiB")
	}
	size, _ := new(big.Rat).SetString(parts[1])
	if parts[2] != "" {
		size.Mul(size, big.NewRat(1<<(10*(1+strings.Index("kmgt", parts[2]))), 1))
	}
	whole := new(big.Int).Quo(size.Num(), size.Denom())
	switch {
	case !whole.IsInt64():
		return 0, errTooLarge
	case whole.Sign() == 0 && size.Sign() > 0:
		return 0, errors.New("it is less than a byte")
	}
	return whole.Int64(), nil
}

var periodPart = regexp.MustCompile(`^([0-9]+(?:\.[0-9]+)?)\s*([a-z]*)\s*`)

// parsePeriod takes Go's forms and systemd's, such as 1m30s and "1min 30s".
func parsePeriod(text string) (time.Duration, error) {
	if d, err := time.ParseDuration(text); err == nil {
		return d, nil
	}
	var total float64
	for rest := strings.ToLower(text); ; {
		part := periodPart.FindStringSubmatch(rest)
		if part == nil || unit(part[2]) == 0 || part[2] == "" && (part[0] != text || grouped.MatchString(text)) {
			return 0, errors.New("write seconds in digits alone, or a time with a unit: 500ms, 30s, 2m, 1h")
		}
		n, _ := strconv.ParseFloat(part[1], 64) // infinite if it is out of range
		if total += n * float64(unit(part[2])); total >= math.MaxInt64 {
			return 0, errTooLarge
		}
		if rest = rest[len(part[0]):]; rest == "" {
			return time.Duration(math.Round(total)), nil
		}
	}
}

func unit(name string) time.Duration {
	switch name {
	case "ms", "msec", "millisecond", "milliseconds":
		return time.Millisecond
	case "", "s", "sec", "secs", "second", "seconds":
		return time.Second
	case "m", "min", "mins", "minute", "minutes":
		return time.Minute
	case "h", "hr", "hrs", "hour", "hours":
		return time.Hour
	case "d", "day", "days":
		return 24 * time.Hour
	}
	return 0
}
