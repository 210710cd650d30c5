"""Which measurements tell malignant tumours from benign ones? A group lasso on the Wisconsin breast cancer data.

The data, by Wolberg, Street and Mangasarian, come with scikit-learn. Each of ten measurements has a mean, a standard
error and a worst value, and those three enter or leave together.
"""

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer

import polynewton as pn
from examples.gallery import canvas
from polynewton import plot

MODEL = "mean(logistic(-y*(A@w + t))) + lam*group_norm(w, measurement)"


def run() -> Figure:
    features, benign = load_breast_cancer(return_X_y=True, as_frame=True)
    A = (features - features.mean()) / features.std()
    measurement = [name.removeprefix("mean ").removeprefix("worst ").removesuffix(" error") for name in A.columns]

    problem = pn.Problem(MODEL, A=A, y=1 - 2 * benign, measurement=measurement, lam=1, variables={"w": 30, "t": ()})
    validation = problem.cross_validate("lam", ["A", "y"], count=25, ratio=2e-3)
    problem.update(lam=validation.one_standard_error)
    weights = problem.solve().to_pandas("w")
    print(validation, "\nMeasurements in use:", *weights.groupby(measurement).any().loc[lambda used: used].index)

    figure, (left, right) = canvas.panels(1, 2, 4.4)
    plot.validation(validation, ax=left).set(yscale="log", title="Cross-validation")
    left.legend(frameon=True, framealpha=1, loc="upper left")
    weights.iloc[np.argsort(measurement, kind="stable")].plot.barh(ax=right, fontsize=7, width=0.8)
    right.set(xlabel="log odds for one standard deviation", title="The simplest model within a standard error")
    return figure


if __name__ == "__main__":
    canvas.main(run)
