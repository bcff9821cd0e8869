package pubsub

import (
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// refuse makes a stanza error, with one of XEP-0060's conditions unless app is empty.
func refuse(t wire.ErrorType, c wire.Condition, app, format string, args ...any) *wire.Error {
	e := wire.NewError(t, c, fmt.Sprintf(format, args...))
	if app != "" {
		e.App = []*wire.Element{wire.New(wire.NSErrors, app)}
	}
	return e
}

func errBadRequest(app, format string, args ...any) *wire.Error {
	return refuse(wire.Modify, wire.BadRequest, app, format, args...)
}

func errNotAcceptable(format string, args ...any) *wire.Error {
	return refuse(wire.Modify, wire.NotAcceptable, "", format, args...)
}

func errForbidden(format string, args ...any) *wire.Error {
	return refuse(wire.Auth, wire.Forbidden, "", format, args...)
}

func errPrecondition(format string, args ...any) *wire.Error {
	return refuse(wire.Cancel, wire.Conflict, "precondition-not-met", format, args...)
}

func errUnsupported(feature, text string) *wire.Error {
	return wire.NewError(wire.Cancel, wire.FeatureNotImplemented, text, wire.New(wire.NSErrors, "unsupported", "feature", feature))
}

func errCollections() *wire.Error {
	return errUnsupported("collections", "there are only leaf nodes")
}

func errMultiSubscribe() *wire.Error {
	return errUnsupported("multi-subscribe", "a JID has one subscription to a node, without an id")
}

func errTransient() *wire.Error {
	return errUnsupported("persistent-items", "this node does not keep items")
}

func errLimit(what string, limit int) *wire.Error {
	return refuse(wire.Modify, wire.PolicyViolation, "", "%s is limited to %d", what, limit)
}

func errTooLarge(l Limits) *wire.Error {
	return errLimit("the size in bytes of a stanza that the service sends", l.ResultSize)
}

func errNotText(what string) *wire.Error {
	return errBadRequest("", "%s must be UTF-8 text without a NUL", what)
}

func errNoNode() *wire.Error {
	return wire.NewError(wire.Cancel, wire.ItemNotFound, "there is no such node")
}

func errNoItem(id string) *wire.Error {
	return refuse(wire.Cancel, wire.ItemNotFound, "", "there is no item %.64q", id)
}

func errNodeRequired() *wire.Error {
	return errBadRequest("nodeid-required", "the request names no node")
}

func errItemRequired() *wire.Error {
	return errBadRequest("item-required", "the request needs an item with an id")
}

func errNotSubscribed(t wire.ErrorType) *wire.Error {
	return refuse(t, wire.UnexpectedRequest, "not-subscribed", "that JID is not subscribed")
}
