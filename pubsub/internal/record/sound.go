package record

// Screen returns the test that a record of a space must pass to be of any use, or nil if the
// space has none. One that fails it names nobody, so a walk over the space leaves it out.
func Screen(space string) func(key, value string) bool {
	switch space {
	case Subscriptions, Affiliations, Admissions:
		return func(key, _ string) bool { return isAddress(key) }
	case Staff:
		return func(key, _ string) bool {
			jid, err := DecodeStaffKey(key)
			return err == nil && !jid.IsZero()
		}
	case Subscribed, Affiliated:
		return func(key, value string) bool {
			m := DecodeMembership(value)
			const digestSize = 16
			named := len(key) > digestSize+len(m.Node) && key[digestSize:][:len(m.Node)+1] == m.Node+"\x00"
			return named && m.Node != "" && IsText(m.Node) && IsText(m.State) && (m.JID == "" || isAddress(m.JID))
		}
	}
	return nil
}

func isAddress(s string) bool {
	jid, err := DecodeJID(s)
	return err == nil && !jid.IsZero()
}

// Decodes says whether a record's value has the form of its space. An affiliation's is left to
// those who know the names.
func Decodes(space, key, value string) bool {
	var err error
	switch {
	case space == Tombstones:
		_, err = DecodeTombstone(key, value)
	case space == Subscriptions:
		var s Subscription
		s, err = DecodeSubscription(value)
		return err == nil && (s.State == "subscribed" || s.State == "pending")
	case space == Redirects:
		_, err = DecodeRedirect(value)
	case space == Meta && key == KeyCreated:
		_, err = DecodeCreation(value)
	case space == Admissions, space == Usage, space == Meta && key == KeyFloor:
		return EncodeNumber(DecodeNumber(value)) == value
	}
	return err == nil
}
