#' Classes and predictions of a mixture
#'
#' @param object A fit from [fit_mixture()].
#' @param newdata `NULL` for the values that were fitted, or numbers. For a multivariate mixture, a
#'   matrix or data frame that has its columns; missing cells are integrated out.
#' @param type String: the classes' `"posterior"` probabilities (`"probability"` is the same), the
#'   most probable `"class"`, or the mixture's `"density"`.
#' @param ... Not used.
#' @return `predict()` gives a matrix with a column per component for `"posterior"`, else a vector.
#'   `fitted()` gives each value's posterior mean of its component's mean, and `residuals()` the
#'   value less that; for a multivariate mixture these are matrices.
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
  type <- check_choice(type, c("posterior", "class", "density", "probability"), "type")
  y <- if (is.null(newdata)) check_fit(object)$y else read_new_values(object$model, newdata)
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

#' The data frame to which `augment()` adds a mixture's classes
#' @param fit A `latentfim_mixture_fit`.
#' @param newdata,data The arguments.
#' @noRd
mixture_frame <- function(fit, newdata, data) {
  y <- fit$y
  if (!is.null(data) && is.null(newdata)) {
    (if (is.matrix(y)) rows_of_variables else rows_of_values)(plain_data(data, "data"), y)
  } else if (is.data.frame(newdata)) {
    plain_data(newdata, "newdata")
  } else if (is.matrix(y)) {
    as.data.frame(if (is.null(newdata)) y else read_new_values(fit$model, newdata))
  } else {
    data.frame(y = unname(newdata %||% y))
  }
}

#' The rows of a data frame whose columns a multivariate mixture was fitted to
#' @param data Data frame.
#' @param y Matrix: the fit's.
#' @noRd
rows_of_variables <- function(data, y) {
  given <- read_variables(data, "data", colnames(y))
  is_used <- !is_unobserved(given)
  if (!identical(unname(given[is_used, , drop = FALSE]), unname(y))) {
    refuse_other_data("its columns do not have the fitted values in their order")
  }
  data[is_used, , drop = FALSE]
}
