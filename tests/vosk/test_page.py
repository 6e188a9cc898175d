from kaldipy.vosk import Model
from tests.synthetic import write_wav
from tests.vosk.browser import chromium
from tests.vosk.serving import serving
from tests.vosk.speech import SENTENCES, TEXTS, with_pauses

MARKUP = "<b>&lt;MI"
PRESS = "document.querySelector('button').click()"
STATUS = "document.querySelector('[role=status]').textContent"


def test_the_page_shows_the_microphone_as_words(live_model, tmp_path):
    write_wav(tmp_path / "said.wav", with_pauses([[], SENTENCES[0], []], 0.6)[0])
    model = Model(live_model)
    words = model._search.notes.words
    spelled = {number: MARKUP if word == "MI" else word for number, word in words.items()}
    object.__setattr__(model._search.notes, "words", spelled)
    with chromium(tmp_path / "profile", tmp_path / "said.wav") as browser:
        with serving(model) as port:
            origin = f"http://127.0.0.1:{port}"
            permission = {"permission": {"name": "microphone"}, "origin": origin}
            browser.open(origin)
            browser.call("Browser.setPermission", setting="denied", **permission)
            browser.evaluate(PRESS)
            browser.until(f"{STATUS}.includes('The microphone was refused')")

            browser.call("Browser.setPermission", setting="granted", **permission)
            browser.evaluate(PRESS)
            browser.until("document.querySelector('#partial').textContent")
            browser.until("document.querySelector('#said p')")
            browser.evaluate(PRESS)
            browser.until(f"{STATUS}.startsWith('Stopped')")
            shown = browser.evaluate("document.querySelector('#said p').textContent")
            assert shown == TEXTS[0].replace("MI", MARKUP)
            assert browser.evaluate("document.querySelectorAll('b').length") == 0

            browser.evaluate(PRESS)
            browser.until(f"{STATUS} === 'Listening.'")
        browser.until(f"{STATUS}.includes('the server has stopped')")
        assert browser.errors == []
