package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/molt-go/molt/internal/testenv"
)

// repoFiles returns the text of the checkout's files that end in suffix, by path from its top.
func repoFiles(t *testing.T, suffix string) map[string]string {
	files, root := map[string]string{}, os.DirFS(testenv.Root(t))
	require.NoError(t, fs.WalkDir(root, ".", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && entry.Name() == ".git" {
			return fs.SkipDir
		}
		if err == nil && strings.HasSuffix(path, suffix) {
			var data []byte
			data, err = fs.ReadFile(root, path)
			files[path] = string(data)
		}
		return err
	}))
	require.NotEmpty(t, files)
	return files
}

var fenced = regexp.MustCompile("(?ms)^ *```(\\w*)\n(.*?)^ *```$")

func codeBlocks(page, language string) (blocks []string) {
	for _, m := range fenced.FindAllStringSubmatch(page, -1) {
		if m[1] == language {
			blocks = append(blocks, m[2])
		}
	}
	return blocks
}

func TestGoInTheDocsIsCompiled(t *testing.T) {
	squeeze := func(text string) string { return strings.Join(strings.Fields(text), " ") }
	var source strings.Builder
	for _, text := range repoFiles(t, ".go") {
		source.WriteString(squeeze(regexp.MustCompile(`(?m)^\s*//\t.*$`).ReplaceAllString(text, ""))) // code in a comment is not compiled
	}
	for name, page := range repoFiles(t, ".md") {
		assert.Empty(t, codeBlocks(page, ""), "%s: a code block names no language", name)
		for _, block := range codeBlocks(page, "go") {
			assert.True(t, strings.Contains(source.String(), squeeze(block)), "%s: no Go file holds\n%s", name, block)
		}
	}
}

func TestDocsNameOnlyWhatExists(t *testing.T) {
	functions := map[string]bool{}
	for _, text := range repoFiles(t, "_test.go") {
		for _, m := range regexp.MustCompile(`(?m)^func (\w+)`).FindAllStringSubmatch(text, -1) {
			functions[m[1]] = true
		}
	}
	pages := repoFiles(t, ".md")
	for name, page := range pages {
		for _, test := range regexp.MustCompile(`\b(Test|Benchmark|Fuzz|Example)[A-Z_]\w+`).FindAllString(page, -1) {
			assert.True(t, functions[test], "%s names %s", name, test)
		}
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(fenced.ReplaceAllString(page, ""), -1) {
			target := name
			if link[1] != "" {
				target = filepath.ToSlash(filepath.Join(filepath.Dir(name), link[1]))
			}
			_, err := os.Stat(filepath.Join(testenv.Root(t), target))
			assert.NoError(t, err, name)
			if link[2] != "" {
				assert.Contains(t, anchors(pages[target]), link[2], name)
			}
		}
	}
}

func anchors(page string) (list []string) {
	for _, m := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(page, -1) {
		list = append(list, strings.ReplaceAll(regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(m[1]), ""), " ", "-"))
	}
	return list
}
