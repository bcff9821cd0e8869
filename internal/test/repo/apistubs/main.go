// Apistubs prints the API of the packages named by its arguments as Go declarations
// without bodies, each package under a line "-- FOLDER --". It includes the module's
// unexported and internal types that the API exposes, so that the result compiles.
// The script .ci/api keeps it as the snapshot for apidiff.
package main

import (
	"fmt"
	"go/constant"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"log"
	"maps"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

const module = "github.com/pubsubx/pubsubx/"

func main() {
	list := exec.Command("go", append([]string{"list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Export}}"}, os.Args[1:]...)...)
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		log.Fatal(err)
	}
	exports := map[string]string{}
	for line := range strings.Lines(string(out)) {
		pkg, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[pkg] = file
	}
	a := api{
		importer: importer.ForCompiler(token.NewFileSet(), "gc", func(pkg string) (io.ReadCloser, error) { return os.Open(exports[pkg]) }),
		stubs:    map[string]stub{},
	}
	for _, pkg := range os.Args[1:] {
		scope := a.load(pkg).Scope()
		for _, name := range scope.Names() {
			if token.IsExported(name) {
				a.add(scope.Lookup(name))
			}
		}
	}
	for _, pkg := range slices.Sorted(maps.Keys(a.stubs)) {
		fmt.Printf("-- %s --\npackage %s\n\n", strings.TrimPrefix(pkg, module), a.load(pkg).Name())
		for _, imported := range slices.Sorted(maps.Keys(a.stubs[pkg].imports)) {
			fmt.Printf("import %q\n", imported)
		}
		fmt.Println()
		for _, name := range slices.Sorted(maps.Keys(a.stubs[pkg].decls)) {
			fmt.Println(a.stubs[pkg].decls[name])
		}
		fmt.Println()
	}
}

type api struct {
	importer types.Importer
	stubs    map[string]stub // by import path
}

type stub struct {
	imports map[string]bool
	decls   map[string]string // by name
}

func (a api) load(pkg string) *types.Package {
	p, err := a.importer.Import(pkg)
	if err != nil {
		log.Fatal(err)
	}
	return p
}

// mark qualifies a name so that [marked] finds it.
func mark(p *types.Package) string { return "«" + p.Path() + "»" }

var marked = regexp.MustCompile(`«(.+?)»\.(\w+)`)

// add declares an object, and all of the module's that it refers to.
func (a api) add(obj types.Object) {
	home := obj.Pkg().Path()
	s, ok := a.stubs[home]
	if !ok {
		s = stub{map[string]bool{}, map[string]string{}}
		a.stubs[home] = s
	}
	if _, seen := s.decls[obj.Name()]; seen {
		return
	}
	s.decls[obj.Name()] = ""
	s.decls[obj.Name()] = marked.ReplaceAllStringFunc(declare(obj), func(ref string) string {
		m := marked.FindStringSubmatch(ref)
		pkg, name := a.load(m[1]), m[2]
		if strings.HasPrefix(pkg.Path(), module) {
			a.add(pkg.Scope().Lookup(name))
		}
		if pkg.Path() == home {
			return name
		}
		s.imports[pkg.Path()] = true
		return pkg.Name() + "." + name
	})
}

// invented matches the names that the compiler gives to some unnamed results.
var invented = regexp.MustCompile(`#rv\d+ `)

func text(t types.Type) string { return invented.ReplaceAllString(types.TypeString(t, mark), "_ ") }

// function gives a function or method. A generic one must have a body.
func function(f *types.Func) string {
	sig, receiver, body := f.Signature(), "", ""
	if sig.Recv() != nil {
		receiver = "(" + text(sig.Recv().Type()) + ") "
	}
	if sig.TypeParams().Len()+sig.RecvTypeParams().Len() > 0 {
		body = " { panic(0) }"
	}
	return "func " + receiver + f.Name() + strings.TrimPrefix(text(sig), "func") + body
}

func declare(obj types.Object) string {
	switch obj := obj.(type) {
	case *types.Func:
		return function(obj)
	case *types.Const:
		value := obj.Val().ExactString()
		if obj.Val().Kind() == constant.Float {
			value = "1.0 * " + value
		}
		if basic, ok := obj.Type().(*types.Basic); ok && basic.Info()&types.IsUntyped != 0 {
			return "const " + obj.Name() + " = " + value
		}
		return "const " + obj.Name() + " " + text(obj.Type()) + " = " + value
	case *types.TypeName:
		if alias, ok := obj.Type().(*types.Alias); ok {
			return "type " + text(alias) + " = " + text(alias.Rhs())
		}
		named := obj.Type().(*types.Named)
		lines := []string{"type " + text(named) + " " + shape(named.Underlying())}
		for m := range named.Methods() {
			if m.Exported() || seals(m) {
				lines = append(lines, function(m))
			}
		}
		slices.Sort(lines[1:])
		return strings.Join(lines, "\n")
	default:
		return "var " + obj.Name() + " " + text(obj.Type())
	}
}

// seals says whether an exported interface of a method's package has its name.
func seals(m *types.Func) bool {
	scope := m.Pkg().Scope()
	return slices.ContainsFunc(scope.Names(), func(name string) bool {
		t := scope.Lookup(name).Type()
		found, _, _ := types.LookupFieldOrMethod(t, false, m.Pkg(), m.Name())
		return token.IsExported(name) && types.IsInterface(t) && found != nil
	})
}

// shape gives a type with a line for each member. Of a struct's unexported fields it
// keeps only whether they can be compared.
func shape(t types.Type) string {
	var kind string
	var lines []string
	switch t := t.(type) {
	case *types.Struct:
		kind = "struct"
		hidden := ""
		for i := range t.NumFields() {
			f, tag := t.Field(i), ""
			if t.Tag(i) != "" {
				tag = " " + strconv.Quote(t.Tag(i))
			}
			switch {
			case f.Embedded():
				lines = append(lines, text(f.Type())+tag)
			case f.Exported():
				lines = append(lines, f.Name()+" "+text(f.Type())+tag)
			case !types.Comparable(f.Type()):
				hidden = "_ [0]func()"
			case hidden == "":
				hidden = "_ struct{}"
			}
		}
		if hidden != "" {
			lines = append(lines, hidden)
		}
	case *types.Interface:
		kind = "interface"
		for embedded := range t.EmbeddedTypes() {
			lines = append(lines, text(embedded))
		}
		for m := range t.ExplicitMethods() {
			lines = append(lines, m.Name()+strings.TrimPrefix(text(m.Type()), "func"))
		}
	}
	if len(lines) == 0 {
		return text(t)
	}
	return kind + " {\n\t" + strings.Join(lines, "\n\t") + "\n}"
}
