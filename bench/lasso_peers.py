"""The logistic lasso in other packages, and the stacked designs that they are given."""

import numpy as np
from scipy import sparse

import netfield as nf
from bench.harness import OURS
from bench.peers import PythonPeer, RPeer


def stacked(panel, centering, directed=False):
    """Return the sparse design, the outcomes, and a fold for each row that keeps subjects whole."""
    states = panel.absorbing().states
    subject, visit = np.nonzero(~np.isnan(states[:, 1:, 0]))
    before, after = states[subject, visit], states[subject, visit + 1]
    X, y = nf.kernels.stack_design(before, after, centering, directed)
    return X, y, subject[np.nonzero(before == 0)[0]] % 10 + 1


def cv_glmnet(X, y, folds):
    return RPeer(
        "glmnet",
        'fit <- cv.glmnet(X, y, family = "binomial", foldid = folds, standardize = FALSE)',
        "t(as.matrix(rbind(fit$glmnet.fit$lambda, fit$glmnet.fit$a0, fit$glmnet.fit$beta)))",
        X=X,
        y=y,
        folds=folds,
    )


def our_path(X, y, penalties, **settings):
    path = nf.kernels.lasso_path(X, y, penalties, **settings)
    return np.column_stack([path.intercept, path.coef])


def path_peers(X, y, penalties, names):
    """Each returns a row for each penalty: the intercept, then the coefficients."""

    def skglm_path():
        from skglm import SparseLogisticRegression

        model = SparseLogisticRegression(penalties[0], warm_start=True, tol=1e-5)
        fits = (model.set_params(alpha=penalty).fit(by_column, y) for penalty in penalties)
        return np.array([np.r_[fit.intercept_, fit.coef_.ravel()] for fit in fits])

    by_column = sparse.csc_matrix(X) if sparse.issparse(X) else np.asfortranarray(X)
    inputs = {"X": X, "y": y, "penalties": penalties}
    peers = {
        "glmnet": RPeer(
            "glmnet",
            'fit <- glmnet(X, y, "binomial", lambda = penalties, standardize = FALSE)',
            "t(as.matrix(rbind(fit$a0, fit$beta)))",
            **inputs,
        ),
        "adelie": PythonPeer(
            "adelie",
            "fit = adelie.grpnet(matrix, adelie.glm.binomial(y), lmda_path=penalties, "
            "early_exit=False, progress_bar=False)",
            "np.column_stack([fit.intercepts, fit.betas.toarray()])",
            setup="from scipy import sparse\n"
            "matrix = adelie.matrix.sparse(sparse.csc_matrix(X)) if sparse.issparse(X) else X",
            **inputs,
        ),
        "skglm": skglm_path,
    }
    return {name: peers[name] for name in names}


def objectives(X, y, penalties, path):
    eta = path[:, 0] + X @ path[:, 1:].T
    loss = np.mean(np.logaddexp(0, eta) - y[:, None] * eta, axis=0)
    return loss + penalties * np.abs(path[:, 1:]).sum(axis=1)


def as_accurate(X, y, penalties):
    """Check the largest excess over the best objective along the path, ours against each peer's."""

    def check(results):
        values = {name: objectives(X, y, penalties, path) for name, path in results.items()}
        best = objectives(X, y, penalties, our_path(X, y, penalties, tolerance=1e-14))
        excess = {name: np.max(value - best) for name, value in values.items()}
        text = ", ".join(f"{name} {gap:.0e}" for name, gap in excess.items())
        return excess[OURS] <= min(excess.values()), f"excess objective: {text}"

    return check


def solver_as_accurate(X, y, **settings):
    """For a whole fit: our solver, at the fit's own tolerance, along cv.glmnet's own path."""

    def check(results):
        penalties, path = results["glmnet"][:, 0], results["glmnet"][:, 1:]
        paths = {OURS: our_path(X, y, penalties, **settings), "glmnet": path}
        return as_accurate(X, y, penalties)(paths)

    return check
