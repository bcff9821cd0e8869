package wire

import "bytes"

// framer finds where top-level markup ends in a stream that arrives in pieces.
// It takes constant memory and checks nothing.
type framer struct {
	state  frameState
	depth  int  // elements open
	opened int  // elements in the latest top-level one, itself included
	mark   byte // the open quote, or the byte that ends a section when repeated before '>'
	need   int  // how many of mark end the section
	run    int  // how many of mark, or in a tag of '/', came just before
}

type frameState uint8

const (
	inText frameState = iota
	afterAngle
	afterBang
	inOpenTag
	inQuotes
	inCloseTag
	inSection // a comment, CDATA section, processing instruction or declaration
)

// boundary is what a framer has just passed.
type boundary uint8

const (
	needMore   boundary = iota
	rootOpened          // the opening tag of a top-level element
	rootClosed          // the end of a top-level element
	streamEnd           // a closing tag at the top level
	asideEnd            // a section at the top level
)

// idle reports whether the framer is between top-level markup.
func (f *framer) idle() bool { return f.state == inText && f.depth == 0 }

// advance consumes b up to and including the next boundary.
func (f *framer) advance(b []byte) (n int, at boundary) {
	for i := 0; i < len(b); i++ {
		c := b[i]
		switch f.state {
		case inText:
			skip := bytes.IndexByte(b[i:], '<')
			if skip < 0 {
				return len(b), needMore
			}
			i, f.state = i+skip, afterAngle
		case afterAngle:
			switch c {
			case '/':
				f.state = inCloseTag
			case '!':
				f.state = afterBang
			case '?':
				f.section('?', 1, 0)
			default:
				f.state, f.run = inOpenTag, 0
			}
		case afterBang:
			switch c {
			case '-':
				f.section('-', 2, -1) // The opener's second dash does not count.
			case '[':
				f.section(']', 2, 0)
			default:
				f.section(0, 0, 0)
			}
		case inQuotes:
			skip := bytes.IndexByte(b[i:], f.mark)
			if skip < 0 {
				return len(b), needMore
			}
			i, f.state = i+skip, inOpenTag
		case inOpenTag:
			for ; class[c]&inTag != 0 && i+1 < len(b); c = b[i] {
				i, f.run = i+1, 0
			}
			at = f.openTag(c)
		case inCloseTag:
			skip := bytes.IndexByte(b[i:], '>')
			if skip < 0 {
				return len(b), needMore
			}
			i, at = i+skip, f.closeTag()
		case inSection:
			at = f.inSection(c)
		}
		if at != needMore {
			return i + 1, at
		}
	}
	return len(b), needMore
}

func (f *framer) section(mark byte, need, run int) {
	f.state, f.mark, f.need, f.run = inSection, mark, need, run
}

func (f *framer) inSection(c byte) boundary {
	switch {
	case c == '>' && f.run >= f.need:
		if f.state = inText; f.depth == 0 {
			return asideEnd
		}
	case c == f.mark:
		f.run++
	default:
		f.run = 0
	}
	return needMore
}

func (f *framer) openTag(c byte) boundary {
	slashed := f.run > 0
	f.run = 0
	switch c {
	case '/':
		f.run = 1
	case '\'', '"':
		f.state, f.mark = inQuotes, c
	case '>':
		if f.state = inText; f.depth == 0 {
			f.opened = 0
		}
		f.opened++
		if f.depth++; slashed {
			return f.closeTag()
		}
		if f.depth == 1 {
			return rootOpened
		}
	}
	return needMore
}

func (f *framer) closeTag() boundary {
	if f.state = inText; f.depth == 0 {
		return streamEnd
	}
	if f.depth--; f.depth == 0 {
		return rootClosed
	}
	return needMore
}
