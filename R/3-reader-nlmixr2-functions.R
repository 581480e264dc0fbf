# rxode2's functions and constants, in the formula's language.

rxode2_constants <- c(
  pi = pi,
  M_PI = pi,
  M_2PI = 2 * pi,
  M_PI_2 = pi / 2,
  M_PI_4 = pi / 4,
  M_1_PI = 1 / pi,
  M_2_PI = 2 / pi,
  M_E = exp(1),
  M_LN2 = log(2),
  M_LN10 = log(10),
  M_LOG2E = 1 / log(2),
  M_LOG10E = 1 / log(10),
  M_LOG10_2 = log10(2),
  M_SQRT2 = sqrt(2),
  M_SQRT1_2 = sqrt(0.5),
  M_SQRT_3 = sqrt(3),
  M_SQRT_32 = sqrt(32),
  M_SQRT_PI = sqrt(pi),
  M_2_SQRTPI = 2 / sqrt(pi),
  M_1_SQRT_2PI = 1 / sqrt(2 * pi),
  M_LN_SQRT_PI = log(pi) / 2,
  M_LN_SQRT_2PI = log(2 * pi) / 2,
  M_LN_SQRT_PId2 = log(pi / 2) / 2
)

other_spellings <- c(
  fabs = "abs",
  ceil = "ceiling",
  ftrunc = "trunc",
  gammafn = "gamma",
  lgammafn = "lgamma",
  loggamma = "lgamma",
  phi = "pnorm",
  normcdf = "pnorm",
  norminv = "qnorm",
  R_pow = "pow",
  R_pow_di = "pow",
  Rx_pow = "pow",
  Rx_pow_di = "pow",
  min = "pmin",
  max = "pmax",
  invLogit = "expit",
  logitInv = "expit",
  `&&` = "&",
  `||` = "|"
)

# The body of each template is written into the formula, with the call's arguments substituted.
# As in C, `round()` takes halves away from zero.
rxode2_templates <- list(
  pow = function(x, y) x^y,
  round = function(x) sign(x) * floor(abs(x) + 0.5),
  log1pexp = function(x) -stats::plogis(-x, log.p = TRUE),
  log1pmx = function(x) log1p(x) - x,
  lgamma1p = function(x) lgamma(x + 1),
  fsign = function(x, y) abs(x) * ifelse(y < 0, -1, 1),
  cospi = function(x) cos(pi * x),
  sinpi = function(x) sin(pi * x),
  tanpi = function(x) tan(pi * x),
  beta = function(a, b) exp(lbeta(a, b)),
  choose = function(n, k) exp(lchoose(n, k)),
  erf = function(x) 2 * stats::pnorm(x * sqrt(2)) - 1,
  erfc = function(x) 2 * stats::pnorm(-x * sqrt(2)),
  gammap = function(a, z) stats::pgamma(z, a),
  gammaq = function(a, z) stats::pgamma(z, a, lower.tail = FALSE),
  llikNorm = function(x, mean, sd) stats::dnorm(x, mean, sd, log = TRUE),
  llikPois = function(x, lambda) stats::dpois(x, lambda, log = TRUE),
  llikBinom = function(x, size, prob) stats::dbinom(x, size, prob, log = TRUE),
  llikExp = function(x, rate) stats::dexp(x, rate, log = TRUE),
  llikGamma = function(x, shape, rate) stats::dgamma(x, shape, rate, log = TRUE),
  llikWeibull = function(x, shape, scale) stats::dweibull(x, shape, scale, log = TRUE),
  llikT = function(x, df, mean, sd) stats::dt((x - mean) / sd, df, log = TRUE) - log(sd)
)

history_functions <- c(
  outer(c("tad", "tlast", "tafd", "tfirst", "podo", "dose"), c("", "0"), paste0),
  "dosenum"
)

# R has functions of these names, with other meanings than rxode2's.
clashing_functions <- c(
  "lag",
  "lead",
  "diff",
  "first",
  "last",
  "dt",
  "df",
  "mix",
  "print",
  "printf"
)

#' An expression in the formula's language
#' @param expr Language object.
#' @inheritParams translate_statement
#' @noRd
translate_expression <- function(expr, reader) {
  if (is.symbol(expr)) {
    return(translate_name(as.character(expr), reader))
  }
  if (!is.call(expr)) {
    return(expr)
  }
  name <- sub("^rxode2::", "", callee(expr))
  name <- if (name %in% names(other_spellings)) other_spellings[[name]] else name
  if (name %in% history_functions) {
    return(history_expression(name, as.list(expr)[-1]))
  }
  if (name == "linCmt") {
    return(record_lin_cmt(all.vars(expr), reader))
  }
  if (name %in% c("<-", "=", "~", clashing_functions)) {
    refuse_syntax(ticked(code_text(expr)))
  }
  if (name %in% guards && any(all.vars(expr) %in% unsure_names(reader))) {
    warn("unassigned", describe_unsure(intersect(all.vars(expr), unsure_names(reader))))
  }
  expr <- as.call(c(as.name(name), lapply(as.list(expr)[-1], translate_expression, reader)))
  template <- c(range_functions, rxode2_templates)[[name]]
  if (!is.null(template)) {
    return(fill_template(template, expr))
  }
  switch(
    name,
    sum = ,
    prod = Reduce(function(a, b) call(if (name == "sum") "+" else "*", a, b), as.list(expr)[-1]),
    transit = transit_expression(expr, reader),
    known_call(expr, reader)
  )
}

#' A name, or what it stands for
#' @param name String.
#' @inheritParams translate_statement
#' @noRd
translate_name <- function(name, reader) {
  if (!name %in% c(reader$parameters, reader$assigned, reader$states)) {
    if (name %in% names(rxode2_constants)) {
      return(rxode2_constants[[name]])
    }
    if (name %in% c("podo", "tlast")) {
      return(history_expression(name, list()))
    }
    if (toupper(name) %in% c("", "NEWIND", "RXFLAG", "MIXNUM", "MIXEST")) {
      refuse_syntax(if (nzchar(name)) ticked(name) else "An empty argument")
    }
  }
  reader$read <- union(reader$read, name)
  reader$unsure <- union(reader$unsure, intersect(name, unsure_names(reader)))
  as.name(name)
}

#' The names that may have no value at the present line
#' @inheritParams translate_statement
#' @noRd
unsure_names <- function(reader) setdiff(reader$conditional, reader$sure)

#' Advice on names that may be read without a value
#' @param names Character.
#' @noRd
describe_unsure <- function(names) {
  fill_in(
    "The model assigns {ticked(names)} only under `if`. Where no branch does, rxode2 keeps the ",
    "value from an earlier row, but here it is missing. Assign a value above the `if`."
  )
}

#' A template's body with a call's arguments in place
#' @param template Function.
#' @param expr Call.
#' @noRd
fill_template <- function(template, expr) {
  defaults <- as.list(formals(template))
  is_required <- !nzchar(vapply(defaults, code_text, ""))
  given <- required_arguments(expr, names(defaults), names(defaults)[is_required])
  # On the unit range the plain function keeps its stable forms.
  plain <- c(logit = "qlogis", expit = "plogis", probit = "qnorm", probitInv = "pnorm")
  if (callee(expr) %in% names(plain) && length(given) == 1) {
    return(call(plain[[callee(expr)]], given[[1]]))
  }
  values <- c(given, defaults[!names(defaults) %in% names(given)], list(pi = pi))
  do.call(substitute, list(body(template), values))
}

#' A call to a function that formulas know, or to one of the user's
#' @inheritParams translate_expression
#' @noRd
known_call <- function(expr, reader) {
  name <- callee(expr)
  forms <- c("(", "ifelse", "%in%", "c", "pnorm", "qnorm", "pmin", "pmax", "log", guards)
  if (name %in% c(vocabulary()$functions, forms, distribution_functions())) {
    return(expr)
  }
  users <- get0(name, reader$home, mode = "function")
  if (!is_user_function(users)) {
    refuse_syntax(paste0("The function `", name, "()`"))
  }
  reader$functions[[name]] <- users
  expr
}

#' A function of the doses so far, in terms of names such as `tlast(depot)`
#' @param name String.
#' @param arguments List: none, or a compartment.
#' @noRd
history_expression <- function(name, arguments) {
  if (length(arguments) > (name != "dosenum") || !all(vapply(arguments, is.symbol, NA))) {
    abort("nlmixr2", "`{name}()` takes at most the name of a compartment.")
  }
  kind <- sub("0$", "", name)
  source <- switch(kind, tad = "tlast", tafd = "tfirst", dose = "podo", kind)
  value <- as.name(paste0(source, "(", vapply(arguments, as.character, ""), ")"))
  if (kind %in% c("tad", "tafd")) {
    value <- call("-", quote(TIME), value)
  }
  if (kind == name) value else bquote(ifelse(is.na(.(value)), 0, .(value)))
}

#' The inflow through a chain of transit compartments, whose times are gamma distributed
#' @inheritParams translate_expression
#' @noRd
transit_expression <- function(expr, reader) {
  if (is.null(reader$equation)) {
    refuse_syntax("`transit()` outside the equation of the dosed compartment")
  }
  given <- required_arguments(expr, c("n", "mtt", "bio"), c("n", "mtt"))
  of_state <- function(name) history_expression(name, list(as.name(reader$equation)))
  shape <- call("+", given$n, 1)
  density <- call("dgamma", of_state("tad0"), shape, call("/", shape, given$mtt))
  bquote(.(given$bio %||% 1) * .(of_state("podo0")) * .(density))
}

#' Whether each name is one that `history_expression()` makes
#' @param names Character.
#' @noRd
is_history_name <- function(names) sub("[(].*[)]$", "()", names) %in% paste0(history_terms, "()")

#' Record a call of `linCmt()`, and return a placeholder until the whole block has been read
#' @param arguments Character: the names that it was given.
#' @inheritParams translate_statement
#' @noRd
record_lin_cmt <- function(arguments, reader) {
  reader$read <- union(reader$read, arguments)
  reader$solved <- reader$solved %||%
    list(line = reader$line, assigned = reader$assigned, unsure = unsure_names(reader))
  quote(linCmt())
}
