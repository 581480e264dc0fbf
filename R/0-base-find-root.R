# Nonlinear least squares, for the search in 7-method-anova-nesting.R.

#' Solve equations in the least-squares sense (Levenberg 1944; Marquardt 1963)
#' @param residuals Function of a point: numbers to bring to zero, or Inf where undefined.
#' @param point Numbers: the start, in units in which 1 is a modest step.
#' @param tolerance Number: stop once every residual is smaller.
#' @return The best point found, which need not be a solution.
#' @noRd
find_root <- function(residuals, point, tolerance) {
  current <- residuals(point)
  if (!length(point) || !all(is.finite(current))) {
    return(point)
  }
  difference <- 1e-4
  stalls <- 0
  for (iteration in 1:200) {
    if (max(abs(current)) < tolerance || stalls == 3) {
      break
    }
    slope <- function(k) {
      (residuals(replace(point, k, point[[k]] + difference)) - current) / difference
    }
    slopes <- do.call(cbind, lapply(seq_along(point), slope))
    step <- damped_step(residuals, point, current, svd(replace(slopes, !is.finite(slopes), 0)))
    if (is.null(step)) {
      break
    }
    # Near a solution, even one at infinity, each step cuts the sum of squares by more than 1%.
    stalls <- if (sum(step$residuals^2) > 0.99 * sum(current^2)) stalls + 1 else 0
    point <- step$point
    current <- step$residuals
  }
  point
}

#' The least damped step that lowers the sum of squares
#' @inheritParams find_root
#' @param current Numbers: the residuals at `point`.
#' @param slopes List from `svd()` of their derivatives.
#' @return List: the new `point` and its `residuals`; or NULL if there is none.
#' @noRd
damped_step <- function(residuals, point, current, slopes) {
  along <- drop(crossprod(slopes$u, current))
  for (damping in (slopes$d[[1]] * 10^c(-9, -7, seq(-6, 1, 0.5)))^2 + .Machine$double.xmin) {
    trial <- point - drop(slopes$v %*% (along * slopes$d / (slopes$d^2 + damping)))
    found <- residuals(trial)
    if (sum(found^2) < sum(current^2)) {
      return(list(point = trial, residuals = found))
    }
  }
  NULL
}
