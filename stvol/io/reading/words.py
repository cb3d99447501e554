"""What vendors call their columns, in the main European languages."""

import re
import unicodedata


def plain(name: str) -> str:
    """Lower-case letters and digits, without accents, numbering or a unit in brackets."""
    name = re.sub(r"^\d\. |(?<=\S)\s*[(\[].*[)\]]\W*$", "", name.strip())
    letters = unicodedata.normalize("NFKD", name.casefold().replace("ł", "l").replace("ø", "o").replace("%", "pct"))
    return "".join(letter for letter in letters if letter.isalnum())


def _words(text: str) -> frozenset[str]:
    return frozenset(map(plain, text.split()))


DATE = _words(
    "date dates datum data fecha dato day tag jour dia giorno time timestamp datetime zeit zeitstempel period periode "
    "month year quarter week tradedate tradingday observationdate timeperiod caldt dlycaldt datadate asofdate unix "
    "opentime gmttime localtime dt ds séance päivämäärä tarih дата"
)
TIME = _words("time zeit uhrzeit heure hora ora tijd czas время")
COUNTER = _words("index idx id t n no nr obs row rownames unnamed0 indexlevel0")
TICKER = _words(
    "ticker symbol sym tic asset stock security instrument permno gvkey isin cusip ric wkn secid code id series "
    "seriesid uniqueid símbolo symbole valeur titolo activo aktie company name variable"
)
TICKER_ORDER = tuple(map(plain, ["permno", "gvkey", "ticker", "symbol", "tic", "isin", "ric", "asset"]))

# From the most wanted to the least; a table's asset is its first field here.
FIELDS = {
    "adjusted": _words(
        "adjclose adjustedclose adjusted closeadj closeadjusted adjprice adjustedprice adjclosingprice adj "
        "bereinigterschlusskurs schlusskursbereinigt adjschluss berschluss clôtureajustée clôtajustée "
        "coursdeclôtureajusté cierreajustado chiusuraaggiustata chiusurarettificata chiusuraagg fechamentoajustado "
        "fechoajustado aangepasteslotkoers"
    ),
    "close": _words(
        "close closelast closeprice closingprice closing last lastprice pxlast settle settlement schluss schlusskurs "
        "letzter zuletzt clôture coursdeclôture fermeture dernier cierre preciodecierre último chiusura ultimo "
        "prezzodichiusura fechamento fecho slot slotkoers laatste zamknięcie ostatnio stängning stängningskurs "
        "slutkurs senaste sluttkurs lukkekurs kapanış закрытие"
    ),
    "price": _words("price prices prc px nav kurs preis cours prix precio prezzo preço koers prijs cena цена"),
    "return": _words("return returns ret logreturn logreturns logret dailyreturn rendite rendement rendimento retorno"),
    "value": _words("value obsvalue wert valor valore"),
    "change": _words("change changepct pctchange chg chgpct varpct pctvar variation variación veränderung pct"),
    "open": _words(
        "open openprice opening adjopen pxopen erster eröffnung eröffnungskurs ouverture ouv premier apertura abertura "
        "openingskoers otwarcie öppning öppningskurs åpning açılış открытие"
    ),
    "high": _words(
        "high highprice adjhigh pxhigh hoch tageshoch höchstkurs haut plushaut máximo máxima massimo hoog hoogste "
        "najwyższy högsta max максимум"
    ),
    "low": _words(
        "low lowprice adjlow pxlow tief tagestief tiefstkurs bas plusbas mínimo mínima minimo laag laagste najniższy "
        "lägsta min минимум"
    ),
    "volume": _words(
        "volume vol adjvolume pxvolume volumen volumi volym wolumen umsatz stücke turnover sharestraded hacim объем"
    ),
    "other": _words(
        "dividends dividend dividendamount divcash exdividend stocksplits splitfactor splitratio splitcoefficient "
        "capitalgains openint openinterest vwap marketcap trades transactions prevclose previousclose shrout"
    ),
}
PRICES = ("adjusted", "close", "price")
READABLE = (*PRICES, "return", "value")
_FIELD_OF = {word: field for field, words in FIELDS.items() for word in words}


def field_of(name: str) -> str | None:
    return _FIELD_OF.get(plain(name))


def split_field(name: str) -> tuple[str, str] | None:
    """(asset, field as written) from a name such as AAPL.Close, Adj Close_AAPL or ('Close', 'AAPL')."""
    name = name.strip("()' ")
    cuts = [(name[: cut.start()], name[cut.end() :]) for cut in re.finditer(r"[\s._:/|,'()-]+", name)]
    pairs = [pair for head, tail in cuts for pair in ((head, tail), (tail, head)) if pair[0] and field_of(pair[1])]
    return max(
        pairs, key=lambda pair: len(plain(pair[1])) * (pair[1] != pair[1].upper() or len(pair[1]) > 4), default=None
    )
