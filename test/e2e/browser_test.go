//go:build system

package e2e

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/slotd/slotd/internal/testkit"
)

// browser is a tab of Chromium, which the tests work with the keyboard alone.
type browser struct {
	t   *testing.T
	ctx context.Context //nolint:containedctx // To chromedp it is the tab.
}

// noteFaults keeps what a user would not see: exceptions, and what the content policy stops.
const noteFaults = `window.faults = [];
addEventListener('error', e => faults.push(e.message));
addEventListener('unhandledrejection', e => faults.push(String(e.reason)));
addEventListener('securitypolicyviolation', e => faults.push(e.violatedDirective + ' ' + e.blockedURI));`

func openConsole(t *testing.T, of *server, fragment string) *browser {
	t.Helper()
	path, err := exec.LookPath("chromium")
	testkit.Need(t, "chromium", err)
	ctx, stop := chromedp.NewExecAllocator(context.WithoutCancel(t.Context()), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(path), chromedp.NoSandbox, chromedp.WSURLReadTimeout(testkit.Patience),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	b := &browser{t, ctx}
	b.do(chromedp.EmulateViewport(1280, 800))
	_, err = chromedp.Call(ctx, page.AddScriptToEvaluateOnNewDocument, page.AddScriptToEvaluateOnNewDocumentParams{Source: noteFaults})
	testkit.OK(t, err)
	b.do(chromedp.Navigate("http://" + of.HTTP + "/" + fragment))
	t.Cleanup(func() {
		testkit.Equal(t, "the page's faults", b.eval(`faults.join()`), "")
		testkit.Equal(t, "what came from elsewhere", b.eval(`performance.getEntriesByType('resource').filter(r => !r.name.startsWith(location.origin)).length`), "0")
	})
	return b
}

func (b *browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	testkit.OK(b.t, chromedp.Do(b.ctx, steps...))
}

func (b *browser) try(expression string) (string, error) {
	return chromedp.Run(b.ctx, chromedp.Evaluate[string]("String("+expression+")"))
}

func (b *browser) eval(expression string) string {
	b.t.Helper()
	value, err := b.try(expression)
	testkit.OK(b.t, err)
	return value
}

func (b *browser) await(expression, want string) {
	b.t.Helper()
	testkit.Eventually(b.t, func() error {
		got, _ := b.try(expression) // The page may be loading.
		return testkit.Same(expression, got, want)
	})
}

// sees waits until the visible text of an element has all the parts.
func (b *browser) sees(selector string, parts ...string) {
	b.t.Helper()
	testkit.Eventually(b.t, func() error {
		got, _ := b.try(fmt.Sprintf(`(e => e?.checkVisibility() ? e.innerText : '')(document.querySelector(%q))`, selector))
		for _, part := range parts {
			if !strings.Contains(got, part) {
				return fmt.Errorf("%s lacks %q: %s", selector, part, got)
			}
		}
		return nil
	})
}

// focus goes to the first visible control of that name.
func (b *browser) focus(name string) {
	b.t.Helper()
	b.await(fmt.Sprintf(`(e => (e?.focus(), e === document.activeElement))([...(document.querySelector('dialog[open]') ?? document)
		.querySelectorAll('a, button, input, textarea')].find(e => e.checkVisibility() &&
		(e.ariaLabel ?? (e.labels?.[0] ?? e).innerText).trim().startsWith(%s)))`, strconv.QuoteToASCII(name)), "true")
}

func (b *browser) press(name string) {
	b.t.Helper()
	b.focus(name)
	b.do(chromedp.KeyEvent(kb.Enter))
}

// fill replaces the text of a field.
func (b *browser) fill(name, text string) {
	b.t.Helper()
	b.focus(name)
	b.eval(`document.activeElement.select()`)
	b.do(chromedp.KeyEvent(kb.Backspace + text))
}

// shoot leaves a picture in the directory $SCREENSHOTS, if that is set.
func (b *browser) shoot(name string) {
	b.t.Helper()
	if dir := os.Getenv("SCREENSHOTS"); dir != "" {
		picture, err := chromedp.Run(b.ctx, chromedp.FullScreenshot(100))
		testkit.OK(b.t, err)
		testkit.OK(b.t, os.WriteFile(filepath.Join(dir, name+".png"), picture, 0o600))
	}
}
