"""Find the topics of simulated documents, and let NMFCV say how many there are."""

from pathlib import Path

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline

from sknnqp import NMFCV
from sknnqp.plotting import ComponentsDisplay

THEMES = [
    "orbit planet telescope star comet galaxy moon light rocket gravity eclipse mass",
    "oven flour butter dough salt bake sugar light yeast pan simmer garlic",
    "goal match team coach league score pitch star referee season penalty striker",
    "bank loan interest market price bond credit tax penalty profit share debt",
    "chord melody rhythm guitar pitch score tempo choir piano note concert scale",
]
rng = np.random.default_rng(0)
vocabularies = np.array([theme.split() for theme in THEMES])
frequencies = 1 / np.arange(2, 14)


def document():
    """Forty words, mostly on one or two themes."""
    themes = rng.choice(len(THEMES), 40, p=rng.dirichlet(np.full(len(THEMES), 0.2)))
    return " ".join(vocabularies[themes, rng.choice(12, 40, p=frequencies / frequencies.sum())])


pipeline = make_pipeline(TfidfVectorizer(), NMFCV(n_components=range(2, 9), random_state=0))
pipeline.fit([document() for _ in range(1000)])
search = pipeline[-1]
for rank, error in zip(search.n_components, search.cv_errors_, strict=True):
    print(f"{rank} topics: held-out error {error:.5f}{'  <-' * (rank == search.n_components_)}")

output = Path(__file__).parent / "output"
output.mkdir(exist_ok=True)
ComponentsDisplay.from_estimator(pipeline, n_top=8).figure_.savefig(output / "topics.png")
