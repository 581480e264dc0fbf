# The help page on how data are read.

#' How data are read
#'
#' These rules hold for [fit_mixed()], [predict()], [simulate()] and designs. The columns named in
#' capitals are found in any letter case. [pk_conc()] describes the dosing columns.
#'
#' @section Which rows are observations:
#' Whatever the formula, a row is not an observation if its `EVID` is not 0 or its `MDV` is 1. A row
#' flagged with `C` in a column of that name is ignored altogether, even if it is a dose.
#'
#' A value is missing if [is.na()] says so, which includes the missing-value codes of SPSS files. In
#' a text column, an empty cell, `.` and `#N/A` are missing too, and so is `NA` if the other values
#' are numbers. Rows without a response are left out. Any other missing value that the model needs
#' is an error.
#'
#' A fit warns if the model ignores a column's usual meaning: a `CENS` that marks censoring, a
#' `DVID` that marks several endpoints, or an `AMT` beside responses of zero. With dosing records,
#' the first two are errors.
#'
#' Text may be in the native encoding, or in any that R marks. Text that is not valid in its
#' encoding is read as UTF-8 or, failing that, as Latin-1.
#'
#' @section Subjects:
#' All rows with one identifier are one subject, wherever they stand. NONMEM instead begins a new
#' individual whenever `ID` changes. So a message names the rows where an identifier comes back and
#' may be someone else's: a column such as `SEX` or `STUDY` changes, or a whole record follows and
#' either its time restarts or few other subjects come back. There is no message if the rows are
#' sorted by time, if the doses stand apart, or if a column such as `OCC`, `VISIT` or `DVID` tells
#' the records apart.
#'
#' @section Censoring to an interval:
#' In a model with censoring, `LIMIT` is the other end of a censored value's interval. For example,
#' a response of 1 that is censored below, with `LIMIT` 0, says that the true value is between 0 and
#' 1. The row's likelihood is the probability of that interval. For counts the interval includes
#' `LIMIT` but not the response. A missing or infinite `LIMIT` leaves the interval open.
#'
#' Give `LIMIT` on the scale of the response's column. If the response is `log(DV)`, the logarithm
#' of `LIMIT` is taken too. `LIMIT` does not truncate the distribution, and has no effect on
#' uncensored rows.
#'
#' [bootstrap_fit()], [fim_study()] and [expected_fim()] censor their simulated responses to the
#' same intervals, and a response that falls beyond `LIMIT` is censored at `LIMIT`.
#'
#' @section Times:
#' A [difftime] is taken in its own unit. In new data it is converted to the unit that was fitted,
#' and plain numbers are taken to be in that unit. `II` is converted to the unit of `TIME`.
#'
#' Clock times, such as `"8:30"`, `"8:30:15"` or `"8:30 PM"`, become hours. With a date column,
#' `TIME` becomes the hours since the subject's first record. So does a date-time `TIME` in dosing
#' records.
#'
#' Dates may be `Date`s, numbers of days, or text such as `2024-01-31` or `31JAN2024`. For other
#' text, the column's name gives the order of the parts: `DAT1` is day, month, year; `DAT2` is year,
#' month, day; and `DAT3` is year, day, month. `DATE` may begin with the month or the day, and is
#' refused if both readings are possible and give different times.
#'
#' @section Periods:
#' If `TIME` restarts with a dose, the subject begins a new period, with the same random effects and
#' no drug left from before. The warning `latentfim_warning_new_period` names the rows. To confirm a
#' restart, give that dose `EVID` 4. A restart is recognised in three cases:
#'
#' * A column `OCC`, `OCCASION` or `PERIOD` marks two occasions that begin with doses at the same
#'   time, or that are both dosed before either is sampled. The rows may be in any order.
#' * In the order of the rows, time goes back to the period's first dose, and a dose is given again.
#'   An identifier that is used again further down the data is such a case.
#' * Time goes back more than half way to that first dose, the subject's rows are otherwise in
#'   order, and every run of increasing times has a dose and then a sample.
#'
#' All other rows are sorted by time, so they may be shuffled, or the doses may be listed below the
#' samples. Sometimes the clock may restart, but the rows do not show which samples belong to which
#' dose. That gives an error or the warning `latentfim_warning_one_period`, and a column `OCC`
#' settles it.
#'
#' @section Summaries in covariates:
#' In a term such as `log(wt / median(wt))`, the summary is taken over the observed rows, so
#' subjects with more rows count for more. New data use the median of the fitted data. A term that
#' has no meaning beyond the fitted rows, such as `rank(wt)`, is refused for new values.
#'
#' @examples
#' model <- mixed_model(DV ~ pk_conc(V = V, Cl = Cl), start = c(V = 10, Cl = 1), random = NULL)
#' crossover <- data.frame(
#'   ID = 1, OCC = c(1, 1, 2, 2), TIME = c(0, 6, 0, 6), EVID = c(1, 0, 4, 0), AMT = c(100, 0, 50, 0)
#' )
#' simulate(model, data = crossover, group = "ID", theta = c(V = 10, Cl = 1, sigma2 = 0.01))
#' @name latentfim-data
NULL
