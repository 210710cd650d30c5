"""Linear models for scikit-learn whose penalty is a string in the model language."""

from polynewton.extras import needs

with needs("sklearn"):
    from polynewton.sklearn.classifier import Classifier
    from polynewton.sklearn.regressor import Regressor
    from polynewton.sklearn.validated import ClassifierCV, RegressorCV

__all__ = ["Classifier", "ClassifierCV", "Regressor", "RegressorCV"]
