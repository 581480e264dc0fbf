# `predict()`, `fitted()` and `residuals()` for finite mixtures.

#' Classes and predictions of a mixture
#'
#' @param object A fit from [fit_mixture()].
#' @param newdata `NULL` for the values that were fitted, or numbers. For a multivariate mixture, a
#'   matrix or data frame with the fitted columns; missing cells are integrated out.
#' @param type String: the classes' `"posterior"` probabilities (`"probability"` is the same), the
#'   most probable `"class"`, or the mixture's `"density"`.
#' @param ... Not used.
#' @return `predict()` gives a matrix with a column per component for `"posterior"`, else a vector.
#'   `fitted()` gives the components' means averaged with each value's posterior probabilities, and
#'   `residuals()` the value minus that average. For a multivariate mixture both are matrices.
#' @examples
#' fit <- fit_mixture(mixture_model("gaussian", 2), faithful$waiting)
#' predict(fit, c(50, 67, 85))
#' table(predict(fit, type = "class"))
#' @export
predict.latentfim_mixture_fit <- function(
  object,
  newdata = NULL,
  type = c("posterior", "class", "density", "probability"),
  ...
) {
  check_no_dots(...)
  object <- check_fit(object)
  type <- check_choice(type, c("posterior", "class", "density", "probability"), "type")
  y <- if (is.null(newdata)) object$y else read_new_values(object$model, newdata)
  rows <- solve_mixture(object$model, "mixture_rows", object$theta, y = y)
  rows$classes[is_unobserved(y), ] <- NA
  labels <- if (is.matrix(y)) rownames(y) else names(y)
  switch(
    type,
    probability = ,
    posterior = `dimnames<-`(rows$classes, list(labels, seq_len(object$model$components))),
    class = max.col(rows$classes, ties.method = "first"),
    density = replace(exp(rows$log_density), is_unobserved(y), NA)
  )
}

#' @rdname predict.latentfim_mixture_fit
#' @export
fitted.latentfim_mixture_fit <- function(object, newdata = NULL, ...) {
  check_no_dots(...)
  object <- check_fit(object)
  posterior <- predict(object, newdata)
  if (is.matrix(object$y)) {
    posterior %*% t(gaussian_parts(object$model, object$theta)$mean)
  } else {
    drop(posterior %*% mixture_components(object)$mean)
  }
}

#' @rdname predict.latentfim_mixture_fit
#' @export
residuals.latentfim_mixture_fit <- function(object, ...) {
  check_no_dots(...)
  object$y - stats::fitted(object)
}
